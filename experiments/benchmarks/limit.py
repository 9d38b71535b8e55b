"""The cost of a limit study with two refinements, against that of its finest table alone."""

from functools import partial

from timing import race, start

import nlcl_jax as nl

WIDTHS = [0.1, 0.05, 0.025, 0.0125]


def main() -> None:
    start()
    block = nl.presets.look_ahead().replace(initial=nl.Steps((0, 1, 0.2), (0.25, 0.5, 0.6)), domain=(0, 1))
    family = lambda width: nl.LookAhead(width, "linear")
    table = partial(nl.limit_table, block, family, WIDTHS, time=0.3, scheme=nl.Muscl(), progress=False)
    print(f"\n{'finest cells':>12}{'table s':>9}{'study s':>9}{'ratio':>7}")
    for cells in (1600, 6400):
        calls = [partial(table, cells=cells), partial(table, cells=cells // 4, refinements=2)]
        for call in calls:
            call()  # compiles
        alone, study = race(calls, rounds=5)
        print(f"{cells:12}{alone:9.2f}{study:9.2f}{study / alone:7.2f}")


if __name__ == "__main__":
    main()
