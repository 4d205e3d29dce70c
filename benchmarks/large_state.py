"""Twenty localised members on Lorenz-96 with 2,000 states: their error, time and memory."""

from tests.estimators.test_ensemble import lorenz_error

from .timing import machine, once, peak_megabytes


def main() -> None:
    print(machine())
    seconds, error = once(lambda: lorenz_error(2000, 20, radius=4, inflation=1.02))
    print(
        f"RMS error {error:.3f} in {seconds:.0f} s; the process peaks at {peak_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    main()
