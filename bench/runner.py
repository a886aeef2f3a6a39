"""Check, time and tabulate the entries of a job."""

from bench.harness import Options, Race, Timing
from bench.report import VERDICTS, Record, duration, factor
from bench.timing import interleave, quartiles, sampler

SECONDS_AN_ENTRY = 1.0
LEAST_ROUNDS = 5


def measure(entry: Race | Timing, options: Options) -> Record:
    effort = options.size((SECONDS_AN_ENTRY, LEAST_ROUNDS), (0.0, 1))
    record = {"title": entry.title, "model": entry.model, "target": entry.target}
    if isinstance(entry, Race):
        record |= _race(entry, effort)
    else:
        record |= _timing(entry, effort)
    if options.smoke or entry.target is None:
        record["met"] = None
    return record


def _race(race: Race, effort: tuple[float, int]) -> Record:
    disagreement = race.disagreement()
    record = {
        "ours": race.ours.name,
        "peer": race.peer.name,
        "headline": race.headline,
        "peer_setup_seconds": race.peer.setup,
        "disagreement": disagreement,
        "agree": disagreement <= race.tolerance,
    }
    if not record["agree"]:
        return record | {"met": False}
    theirs = sampler(race.peer.call) if race.peer.seconds is None else lambda: race.peer.seconds
    samplers = [sampler(side.call) for side in race.our_sides]
    ours, peer, *compiled = interleave([samplers[0], theirs, *samplers[1:]], *effort) / race.per
    peer *= race.peer.repeats
    best = (ratio := quartiles(peer / ours))[1]
    for seconds in compiled:
        record |= {"compiled_seconds": quartiles(seconds), "compiled": quartiles(peer / seconds)}
        best = max(best, record["compiled"][1])
    return record | {
        "rounds": len(ours),
        "seconds": quartiles(ours),
        "peer_seconds": quartiles(peer),
        "ratio": ratio,
        "met": race.target and best >= race.target,
    }


def _timing(timing: Timing, effort: tuple[float, int]) -> Record:
    sample = timing.call if timing.self_timed else sampler(timing.call)
    (samples,) = interleave([sample], *effort) / timing.per
    seconds = quartiles(samples)
    return {
        "rounds": len(samples),
        "seconds": seconds,
        "floor_seconds": timing.floor,
        "met": timing.target and seconds[1] <= timing.target,
    }


def table_row(record: Record) -> Record:
    row = {"job": record["title"], "model": record["model"]}
    verdict = VERDICTS[record["met"]]
    if "peer" not in record:
        low, median, high = record["seconds"]
        row |= {"time": duration(median), "quartiles": f"{duration(low)} to {duration(high)}"}
        if floor := record["floor_seconds"]:
            return row | {"limit": duration(floor), "time / limit": factor(median / floor)}
        return row | {"target": duration(record["target"]), "verdict": verdict}
    row["peer"] = record["peer"]
    if not record["agree"]:
        return row | {"verdict": f"ANSWERS DIFFER by {record['disagreement']:.2g}"}
    low, median, high = map(factor, record["ratio"])
    compiled = ""
    if "compiled" in record:
        compiled = f"{duration(record['compiled_seconds'][1])}, {factor(record['compiled'][1])}x"
    return row | {
        "ours": duration(record["seconds"][1]),
        "theirs": duration(record["peer_seconds"][1]),
        "ratio": f"{median}x",
        "quartiles": f"{low} to {high}",
        "compiled": compiled,
        "target": f"{record['target']:.3g}x" if record["target"] else "",
        "verdict": verdict,
        "their set-up": duration(record["peer_setup_seconds"]),
    }
