"""Simulate the null law of Hartigan's dip, and write the module that holds its quantiles.

    python examples/benchmarks/dip_quantiles.py > torchdeem/_algebra/dip_quantiles.py

The dips come from the `diptest` package, whose compiled code makes so many draws affordable.
"""

import diptest
import numpy as np

SIZES = 6, 8, 12, 20, 35, 60, 100, 200, 500, 1500, 5000
P_VALUES = 0.99, 0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.002, 0.0004
DRAWS = 50_000


def main() -> None:
    rng = np.random.default_rng(0)
    print('"""The quantiles of √n times the dip of n uniform values, for each of `SIZES`.\n')
    print(f"examples/benchmarks/dip_quantiles.py writes this file, from {DRAWS:,} draws a size.")
    print(f'"""\n\nSIZES = {SIZES}\nP_VALUES = {P_VALUES}\nQUANTILES = (')
    for n in SIZES:
        dips = [diptest.dipstat(np.sort(rng.random(n)), sort_x=False) for _ in range(DRAWS)]
        quantiles = np.sqrt(n) * np.quantile(dips, 1 - np.array(P_VALUES))
        print(f"    ({', '.join(f'{each:.3f}' for each in quantiles)}),")
    print(")")


if __name__ == "__main__":
    main()
