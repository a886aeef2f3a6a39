"""The jobs that users bring, each as one row: the README's table."""

from collections import defaultdict
from statistics import geometric_mean

from bench.report import Record, factor


def rows(records: list[Record]) -> list[Record]:
    """Each case counts once, against whichever of its peers was the quickest."""
    raced: dict[str, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        if record.get("headline") and "ratio" in record:
            raced[record["headline"]][record["model"]].append(record)
    return [
        {
            "job": title,
            "cases": len(cases),
            "as it is": _summary(cases, "ratio"),
            "compiled": _summary(cases, "compiled"),
        }
        for title, cases in raced.items()
    ]


def _summary(cases: dict[str, list[Record]], side: str) -> str:
    ratios = {
        case: min(race[side][1] for race in races)
        for case, races in cases.items()
        if all(side in race for race in races)
    }
    if len(ratios) < 2:
        return "".join(f"{factor(ratio)}x" for ratio in ratios.values())
    least = min(ratios, key=ratios.__getitem__)
    return f"{factor(geometric_mean(ratios.values()))}x, least {factor(ratios[least])}x ({least})"
