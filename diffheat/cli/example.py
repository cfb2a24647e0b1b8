"""The command `example`. Listing the examples imports nothing heavy."""

from pathlib import Path

from diffheat import examples


def example(name: str | None) -> bool:
    if name is None:
        descriptions = examples.descriptions()
        width = max(map(len, descriptions))
        print("\n".join(f"{one:<{width}}  {text}" for one, text in descriptions.items()))
        print("\nCopy one here and run it with: diffheat example NAME")
        return True
    folder = Path(name)
    for file in examples.copy(name, folder):
        print(f"Keeping your {file}, which differs from the example's.")
    from diffheat.cli.fit import fit
    from diffheat.cli.solve import solve
    from diffheat.files.case.load import load_case

    path = folder / examples.CASE
    out = folder / "results"
    run = fit if load_case(path, with_camera=True).unknowns else solve
    print(f"Running: diffheat {run.__name__} {path} --out {out}\n", flush=True)
    return run(path, out)
