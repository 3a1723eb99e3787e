"""Add a saved file to those that every later release must open. Never regenerate a released one.

runpy.run_path("tests/io/keep.py")["keep"]("PoissonGLM", model, rows)
"""

import json
from pathlib import Path

import glmrate as gr
from glmrate.io.saving.files import VERSION


def keep(name, model, rows):
    """Save the model beside a few rows, a pandas table, and its prices for them."""
    path = Path(__file__).parent / "saved" / f"v{VERSION}" / f"{name}.json"
    if path.exists():
        raise FileExistsError(path)
    path.parent.mkdir(exist_ok=True)
    gr.save(model, path)
    columns = rows.astype(object).where(rows.notna(), None).to_dict("list")
    prices = {"rows": columns, "expected": model.predict(rows).tolist()}
    path.with_suffix(".prices").write_text(json.dumps(prices) + "\n")
