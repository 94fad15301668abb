"""Drive the cart of cart.py down its steepest slope with onnxruntime alone: python onnx_in_the_loop.py FILE.onnx"""

import sys

import numpy as np
import onnxruntime

PERIOD, SLOPE = 0.05, 0.5


def farthest_position(path: str, drag: float = 0.1) -> float:
    session = onnxruntime.InferenceSession(path)
    position = farthest = speed = 0.0
    for _ in range(200):
        (control,) = session.run(["control"], {"state": np.float32([[position, speed]])})
        acceleration = float(control[0, 0]) + SLOPE - drag * speed * abs(speed)
        position, speed = position + PERIOD * (speed + PERIOD / 2 * acceleration), speed + PERIOD * acceleration
        farthest = max(farthest, position)
    return farthest


if __name__ == "__main__":
    print(f"The cart got as far as {farthest_position(sys.argv[1]):.3f} m. The door is at 4 m.")
