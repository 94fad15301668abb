"""Drive the cart of cart.py down its steepest slope with an exported controller: python fmu_in_the_loop.py FILE.fmu"""

import sys
import tempfile

import fmpy

PERIOD, SLOPE = 0.05, 0.5


def farthest_position(path: str, drag: float = 0.1) -> float:
    description = fmpy.read_model_description(path)
    ports = {port.name: port.valueReference for port in description.modelVariables}
    position = farthest = speed = 0.0
    with tempfile.TemporaryDirectory() as folder:
        fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder), description)
        fmu.setupExperiment()
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        for step in range(200):
            fmu.setReal([ports["position"], ports["speed"]], [position, speed])
            fmu.doStep(step * PERIOD, PERIOD)
            acceleration = fmu.getReal([ports["drive"]])[0] + SLOPE - drag * speed * abs(speed)
            position, speed = position + PERIOD * (speed + PERIOD / 2 * acceleration), speed + PERIOD * acceleration
            farthest = max(farthest, position)
        fmu.terminate()
        fmu.freeInstance()
    return farthest


if __name__ == "__main__":
    print(f"The cart got as far as {farthest_position(sys.argv[1]):.3f} m. The door is at 4 m.")
