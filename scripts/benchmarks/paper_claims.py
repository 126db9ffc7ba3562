"""The table of claims: python scripts/benchmarks/paper_claims.py [FOLDER of siamp reproduce]."""

import sys
from pathlib import Path

from torch_siamp import Scenario
from torch_siamp.evaluation import Results
from torch_siamp.evaluation.results import markdown_table

COLUMNS = {
    "p_md_statistic": ".4f",
    "p_md_statistic_difference": "+.4f",
    "median_nmse_db": ".1f",
    "mean_nmse_db_difference": "+.2f",
}


def main(folder: Path) -> None:
    for setting in ("soft-m1", "soft-m2", "mmse-m1", "mmse-m2"):
        results = Results.load(folder / f"paper-{setting}.json")
        lengths = results.config["sweep"]["pilot_length"]
        named = lengths.index(Scenario.load(f"paper-{setting}").pilot_length)
        cases: list[tuple[int, int | None]] = [
            (point, None) for point in sorted({0, named, len(lengths) - 1})
        ]
        cases += [(named, block) for block in ((1, 2, 10) if "soft" in setting else (3, 5))]
        rows = [["L", "block", "receiver", *COLUMNS]]
        for point, block in cases:
            for receiver in results.config["receivers"]:
                figures = (
                    format(results.metric(receiver, name, point=point, block=block), spec)
                    for name, spec in COLUMNS.items()
                )
                rows.append([str(lengths[point]), str(block or "3 to 10"), receiver, *figures])
        print(f"{setting}; differences are paired, from the receiver SI\n{markdown_table(rows)}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "siamp-figures"))
