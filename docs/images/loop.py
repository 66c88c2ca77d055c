"""Draw the diagrams of docs/concepts.md: python docs/images/loop.py"""

import io
import sys
from pathlib import Path

from matplotlib.patches import Circle, FancyBboxPatch
from PIL import Image

from dphi_mpi.report.style import BLUE, INK, MUTED, RED, png


def label(axes, x, y, text, colour=INK, **options):
    axes.text(x, y, text, color=colour, **{"ha": "center", "va": "center", **options})


def frame(axes, left, bottom, width, height, colour, **options):
    look = {"boxstyle": "round,pad=0,rounding_size=0.08", "fc": "white", "ec": colour, **options}
    axes.add_patch(FancyBboxPatch((left, bottom), width, height, **look))


def block(axes, x, y, text, colour=INK, width=2.6, height=0.7):
    frame(axes, x - width / 2, y - height / 2, width, height, colour, lw=1.5)
    label(axes, x, y, text, colour, linespacing=1.5)


def arrow(axes, *corners, colour=INK):
    """A signal along these corners, with its head at the last."""
    axes.plot(*zip(*corners[:-1], strict=True), color=colour, lw=1.2)
    head = {"arrowstyle": "-|>", "color": colour, "lw": 1.2, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", corners[-1], corners[-2], arrowprops=head)


def closed_loop(axes):
    axes.set(title="The loop", xlim=(0, 7.6), ylim=(0, 5.4))
    frame(axes, 1.25, 0.1, 5.1, 3.95, MUTED, ls="--", fc="#f6f8fa")
    label(axes, 3.8, 0.33, "G: the closed loop from q to z", MUTED)
    block(axes, 3.8, 4.8, "uncertainty Δ\none entry per channel", RED, 3.5, 0.9)
    plant = "plant\nx⁺ = A x + B u + w + Ew q\ny = C x + v + Ev q\nz = Hx x + Hu u"
    block(axes, 3.8, 2.85, plant, INK, 3.5, 1.9)
    block(axes, 3.8, 1.1, "controller, built\nfrom the taps of Φ", BLUE, 3.5, 0.9)
    arrow(axes, (5.55, 3.5), (6.8, 3.5), (6.8, 4.8), (5.55, 4.8), colour=RED)
    arrow(axes, (2.05, 4.8), (0.8, 4.8), (0.8, 3.5), (2.05, 3.5), colour=RED)
    arrow(axes, (5.55, 2.2), (6.0, 2.2), (6.0, 1.1), (5.55, 1.1), colour=BLUE)
    arrow(axes, (2.05, 1.1), (1.6, 1.1), (1.6, 2.2), (2.05, 2.2), colour=BLUE)
    arrow(axes, (0.1, 2.85), (2.05, 2.85))
    arrow(axes, (5.55, 2.85), (7.5, 2.85))
    label(axes, 7.0, 4.2, "z", RED)
    label(axes, 0.6, 4.2, "q", RED)
    label(axes, 6.17, 1.65, "y", BLUE)
    label(axes, 1.43, 1.65, "u", BLUE)
    label(axes, 0.6, 2.6, "w, v")
    label(axes, 7.0, 2.6, "x, u")


def locality(axes):
    axes.set(title="One column of Φ, with 2 hops and T = 4", xlim=(0, 6.4), ylim=(0, 5.4))
    columns = [1.5 + 0.72 * node for node in range(7)]
    frame(axes, columns[1] - 0.33, 0.95, 4 * 0.72 + 0.66, 3.85, BLUE, fc="#e8f3fa")
    label(axes, columns[3], 5.03, "the patch of node j", BLUE)
    axes.plot([columns[0] - 0.4, columns[-1] + 0.4], [4.4, 4.4], color=INK, lw=1.2, zorder=2)
    label(axes, 0.95, 4.4, "nodes", ha="right")
    label(axes, 0.95, 3.9, "hops", MUTED, ha="right")
    sizes = {1: (0.22, 0, 0), 2: (0.17, 0.15, 0), 3: (0.12, 0.12, 0.09), 4: (0.07, 0.07, 0.06)}
    for node, x in enumerate(columns):
        hops = abs(node - 3)
        axes.add_patch(Circle((x, 4.4), 0.2, fc="white", ec=INK, lw=1.2, zorder=3))
        label(axes, x, 3.9, str(hops), MUTED)
        for tap in range(1, 6):
            radius, y = sizes[tap][hops] if tap in sizes and hops < 3 else 0, 3.95 - 0.66 * tap
            if radius:
                axes.add_patch(Circle((x, y), radius, color=BLUE))
            else:
                label(axes, x, y, "0", MUTED)
    label(axes, columns[3], 4.4, "j", zorder=4)
    for tap in range(1, 6):
        label(axes, 0.95, 3.95 - 0.66 * tap, f"tap {tap}", ha="right")
    label(axes, columns[3], 0.15, "the state after a unit disturbance at j", MUTED)


def draw(figure):
    figure.set_figheight(3.9)
    panels = figure.subplots(1, 2, width_ratios=(7.6, 6.4))
    for axes, panel in zip(panels, (closed_loop, locality), strict=True):
        panel(axes)
        axes.set_aspect("equal")
        axes.set_axis_off()


target = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_suffix(".png")
Image.open(io.BytesIO(png(draw))).convert("RGB").quantize(128).save(target, optimize=True)
