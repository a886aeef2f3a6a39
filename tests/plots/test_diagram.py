"""The geometry of flow diagrams, read back from the figure."""

from itertools import combinations

import numpy as np
import pytest

pytest.importorskip("matplotlib")

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import FancyBboxPatch, PathPatch
from matplotlib.transforms import Bbox

from epicore._plots.diagram import Arrow, Box, plot_diagram


def model(states, flows, mortal=False):
    """States are ``name:meaning``, with ! if infected and * if stacked; flows are ``a>b:rate``."""
    names, boxes, arrows = [], [], []
    for state in states.split():
        name, _, meaning = state.strip("!*").partition(":")
        names.append(name)
        boxes.append(Box(f"${name}$", meaning.replace("_", " "), "!" in state, "*" in state))
    for flow in flows.split() + [rf"{name}>:\mu\,{name}" for name in names if mortal]:
        ends, _, rate = flow.partition(":")
        source, target = (names.index(end) if end else None for end in ends.split(">"))
        arrows.append(Arrow(source, target, rate[1:] if rate[:1] == "'" else rate and f"${rate}$"))
    return boxes, arrows


def ageing(by_age):
    pairs = [(s, k) for s in "SEIR" for k in range(1, 5)]
    pairs.sort(key=lambda pair: pair[1] * by_age)
    states = " ".join(f"{s}_{k}" + "!" * (s in "EI") for s, k in pairs)
    flows = [rf"{s}_{k}>{s}_{k + 1}:a_{k}{s}_{k}" for s, k in pairs if k < 4]
    for k in range(1, 5):
        flows += [rf"S_{k}>E_{k}:\lambda_{k}S_{k} E_{k}>I_{k}:\sigma\,E_{k}"]
        flows += [rf"I_{k}>R_{k}:\gamma\,I_{k}"]
    return model(states, " ".join(flows) + " >S_1:B", mortal=True)


def random_model(seed, count, flows):
    rng = np.random.default_rng(seed)
    boxes = [Box(f"$X_{{{k}}}$", "", rng.random() < 0.4, rng.random() < 0.1) for k in range(count)]
    arrows = []
    for k in range(flows):
        source, target = rng.integers(count, size=2).tolist()
        ends = [(None, target), (source, None), (source, target)][min(rng.integers(8), 2)]
        arrows.append(Arrow(*ends, f"rate {k}"))
    return boxes, arrows


CASES = {
    "one box": model("N", ""),
    "SIR": model("S I! R", r"S>I:\beta\,SI/N I>R:\gamma\,I"),
    "SIS": model("S I!", r"S>I:\beta\,SI/N I>S:\gamma\,I"),
    "SEIRS": model(
        "S:susceptible E:exposed! I:infectious! R:recovered",
        r">S:\mu\,N S>E:\beta\,SI/N E>I:\sigma\,E I>R:\gamma\,I R>S:\omega\,R I>:\alpha\,I",
        mortal=True,
    ),
    "SVEIHRD": model(
        "S V E! I! H! R D",
        r"S>V:\nu\,S V>S:\omega_VV S>E:\lambda\,S V>E:(1-e)\lambda\,V E>I:\sigma\,E I>H:\eta\,I "
        r"I>R:\gamma\,I H>R:\rho\,H H>D:\delta\,H R>S:\omega\,R",
    ),
    "two strains": model(
        "S I_1! I_2! R_1 R_2 J_2! J_1! R",
        r"S>I_1:\lambda_1S S>I_2:\lambda_2S I_1>R_1:\gamma\,I_1 I_2>R_2:\gamma\,I_2 >S:B "
        r"R_1>J_2:\lambda_2R_1 R_2>J_1:\lambda_1R_2 J_1>R:\gamma\,J_1 J_2>R:\gamma\,J_2",
        mortal=True,
    ),
    "host and vector": model(
        "S_h I_h! R_h S_v E_v! I_v!",
        r">S_h:B_h S_h>I_h:abS_hI_v/N I_h>R_h:\gamma\,I_h >S_v:B_v S_v>E_v:acS_vI_h/N E_v>I_v:kE_v",
        mortal=True,
    ),
    "Erlang": model(
        "S " + " ".join(f"I_{k}!" for k in range(10)) + " R",
        "S>I_0:'infections I_9>R:kI_9 " + " ".join(f"I_{k}>I_{k + 1}:kI_{k}" for k in range(9)),
    ),
    "ageing by state": ageing(False),
    "ageing by age": ageing(True),
    "predator and prey": model("x:prey y:predators", "x>y y>x x>x y>y"),
    "Lorenz": model("x y z", "y>x x>y z>y x>z y>z"),
    "many flows": model(
        "A:a_meaning_that_is_long_enough_to_wrap Hospitalised",
        "A>Hospitalised:p A>Hospitalised:q Hospitalised>A:r A>Hospitalised:s "
        ">A:'births >A:'immigration A>:'emigration A>:'deaths A>:'lost",
    ),
    "covid and diabetes": model(
        "D:diabetic Dc:with_covid! Dcp:with_complications! H:in_hospital R:recovered",
        r">D:\Lambda D>Dc:'infections Dc>Dcp:\alpha_2Dc Dc>H:(\lambda+v+w)Dc Dc>R:\alpha_1Dc "
        r"Dcp>H:(\alpha_3+w)Dcp H>R:\alpha_4H H>:\delta\,H R>D:\sigma\,R",
        mortal=True,
    ),
    "Morocco": model(
        "S Iw! I! C! R",
        r">S:\Lambda_1 >Iw:\Lambda_2 >I:\Lambda_3 S>Iw:'infections Iw>I:\alpha_1Iw I>C:\alpha_2I "
        r"C>:\delta\,C Iw>R:(\gamma_1+w)Iw I>R:(\gamma_2+w)I C>R:(\gamma_3+w)C",
        mortal=True,
    ),
    "severity": model(
        "s e! i_j:ill,_by_form!* r d",
        r">s:a s>e:'infections e>i_j:\rho_je i_j>r:(\gamma_j+\gamma^*_j\xi_2)i_j i_j>d:d_ji_j "
        r"s>:\mu\,s e>:\mu\,e i_j>:\mu\,i_j r>:\mu\,r",
    ),
    "lifestyle": model(
        "P* E* D* C*",
        r">P:I_1 >E:I_2 P>D:\beta_1P E>D:\gamma(1-w)E P>C:\beta_3P D>C:'complications C>D:uC "
        r"C>:\delta\,C",
        mortal=True,
    ),
    "strains": model(
        "S D E! I_j!* C! R",
        r">S:\Omega R>S:\delta\,R S>D:\lambda\,S D>:\delta_2D E>C:(1-\alpha)\Phi\,E C>D:\gamma\,C "
        r"C>:\delta_1C S>E:'infections D>E:'infections S>R:pu_2S D>R:pu_2D S>:(1-p)u_2S "
        r"D>:(1-p)u_2D E>I_j:\alpha\phi_jE I_j>R:\gamma_jI_j I_j>:\mu_jI_j",
        mortal=True,
    ),
}


def check(boxes, arrows, title="a title"):
    """Assert what must hold of any diagram, and return the boxes' frames, lines and rate labels."""
    figure = plot_diagram(boxes, arrows, title, None)
    renderer, (panel,) = FigureCanvasAgg(figure).get_renderer(), figure.axes
    cards = (p.get_window_extent(renderer) for p in panel.patches if type(p) is FancyBboxPatch)
    frames = [Bbox.union([next(cards) for _ in range(3 if box.stacked else 1)]) for box in boxes]
    lines = [p.get_transform().transform_path(p.get_path()) for p in patches(figure)]
    heading, *words = [artist.get_window_extent(renderer) for artist in panel.texts]
    labels = words[2 * len(boxes) :]
    for a, b in combinations([heading, *frames, *labels], 2):
        assert not a.overlaps(b)
    for part in [heading, *frames, *labels]:
        assert within(part, figure.bbox)
    for frame, word in zip(frames * 2, words, strict=False):
        assert within(word, frame)
    for arrow, line in zip(arrows, lines, strict=True):
        assert all(figure.bbox.contains(*point) for point in line.vertices)
        for k, frame in enumerate(frames):
            assert k in arrow[:2] or not line.intersects_bbox(frame.padded(-2), filled=False)
        for end, point in zip(arrow[:2], line.vertices[[0, -1]], strict=True):
            assert end is None or frames[end].padded(10).contains(*point)
    return frames, lines, labels


def patches(figure):
    return [patch for patch in figure.axes[0].patches if type(patch) is PathPatch]


def within(inner, outer):
    return outer.count_contains(inner.corners()) == 4


@pytest.mark.parametrize("name", CASES)
def test_textbook_models_keep_every_label_clear(name):
    boxes, arrows = CASES[name]
    _, lines, labels = check(boxes, arrows)
    assert len(labels) == sum(bool(arrow.label) for arrow in arrows)
    for label in labels:
        assert not any(line.intersects_bbox(label, filled=False) for line in lines)


@pytest.mark.parametrize("name", ["SIS", "SEIRS", "SVEIHRD", "two strains", "ageing by state"])
def test_arrows_do_not_meet_in_planar_models(name):
    for a, b in combinations(check(*CASES[name])[1], 2):
        assert not a.intersects_path(b, filled=False)


@pytest.mark.parametrize("name", ["SIR", "SIS", "SEIRS", "Erlang"])
def test_a_chain_reads_from_left_to_right(name):
    frames = check(*CASES[name])[0]
    assert (np.diff([frame.x0 for frame in frames]) > 0).all()
    assert np.ptp([frame.y0 for frame in frames]) < 1e-6


@pytest.mark.parametrize(
    ("seed", "count", "flows"), [(0, 2, 9), (1, 5, 0), (2, 6, 20), (3, 12, 28), (4, 60, 300)]
)
def test_random_graphs(seed, count, flows):
    check(*random_model(seed, count, flows))


def test_long_names_and_plain_text():
    boxes = [Box("a long name " * 4, r"costs $\oops$ a day " * 3), Box("B", stacked=True)]
    arrows = [Arrow(0, 1, "W" * 30), Arrow(None, 0, "W" * 30), Arrow(1, None, "W" * 30)]
    assert len(check(boxes, arrows, r"in $\oops$ " * 20)[2]) == 3


def test_the_same_model_gives_the_same_file(tmp_path):
    for name in ("a.png", "b.png"):
        plot_diagram(*CASES["SVEIHRD"], "", tmp_path / name)
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


def test_dashed_arrows():
    figure = plot_diagram(*CASES["Lorenz"], "Lorenz", None, dashed=True)
    assert {patch.get_linestyle() for patch in patches(figure)} == {"--"}
