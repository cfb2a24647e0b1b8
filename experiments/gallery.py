"""The pictures of the gallery and the tutorial: `python -m experiments.gallery [NAME...]`."""

import sys
from pathlib import Path

import diffheat as dh
from diffheat import examples
from diffheat.output.field import field_output
from diffheat.report.plots.panel import page_figures
from diffheat.report.plots.panels import fit_panels
from experiments.measured import OUTPUT

SHIPPED = Path(examples.__file__).parent
TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial" / "wall.toml"


def figures(result):
    """Those of its report, by caption."""
    if result.run.times is None:
        return dict(field_output(result.run, None).figures)
    return dict(page_figures(fit_panels(result, result._origin.references)))


def save(figure, name):
    figure.savefig(OUTPUT / f"{name}.png", dpi=80)
    print(f"Drew {OUTPUT / name}.png")


def main():
    OUTPUT.mkdir(exist_ok=True)
    for name in sys.argv[1:] or [*examples.descriptions(), "tutorial"]:
        result = dh.load_case(
            TUTORIAL if name == "tutorial" else SHIPPED / name / "case.toml"
        ).fit()
        if name == "camera":
            save(result.plot(), name)
            continue
        drawn = figures(result)
        save(next(iter(drawn.values())), name)
        if name == "tutorial":
            residuals = next(one for caption, one in drawn.items() if "esiduals" in caption)
            save(residuals, "tutorial_residuals")


if __name__ == "__main__":
    main()
