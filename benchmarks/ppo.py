"""PPO learns MuJoCo's InvertedPendulum-v5 with and without the live filter.

    python benchmarks/ppo.py RUN [--steps 30000] [--seeds 2]

RUN is a run of examples/inverted_pendulum.py. Stable-Baselines3's settings are its defaults. The return is at most
1,000, and is the mean of five episodes of the final deterministic policy.
"""

import argparse
import runpy
from pathlib import Path

import gymnasium
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import neuraldensity as nd
from neuraldensity.adapters.gymnasium import SafetyFilter


class CountedFalls(gymnasium.Wrapper):
    falls = 0

    def step(self, action):
        outcome = self.env.step(action)
        self.falls += outcome[2]
        return outcome


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run")
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(1)
    problem = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "inverted_pendulum.py"))["InvertedPendulum"]()
    controller = nd.load_controller(options.run, problem=problem)

    def made(is_filtered: bool) -> CountedFalls:
        env = gymnasium.make("InvertedPendulum-v5")
        return CountedFalls(SafetyFilter(env, controller) if is_filtered else env)

    print("| learned | seed | falls while learning | return with the filter | return without |\n" + "|---" * 5 + "|")
    for is_filtered in (False, True):
        for seed in range(options.seeds):
            agent = PPO("MlpPolicy", env := made(is_filtered), seed=seed, device="cpu").learn(options.steps)
            returns = [f"{evaluate_policy(agent, Monitor(made(kind)), 5)[0]:.0f}" for kind in (True, False)]
            print(
                f"| {'through the filter' if is_filtered else 'alone'} | {seed} | {env.falls} | {' | '.join(returns)} |"
            )
