"""Pin the interface, and store any fit that the present format lacks. Stored fits are never replaced.

Run ``python -m tests.released`` on the oldest dependencies allowed, whose pickles the newer ones can read.
"""

import pickle

from sklearn.base import clone

from sklong._storage import FORMAT
from tests.cases import panel
from tests.released import COLUMNS, FOLDER, KINDS, STORED, answers, interface

(FOLDER / "interface.txt").write_text("\n".join(interface()) + "\n", "utf-8")
df, folder = panel(40, 3), FOLDER / f"format{FORMAT}"
folder.mkdir(exist_ok=True)
for name, (estimator, response) in (STORED | KINDS).items():
    if not (path := folder / f"{name}.pickle").exists():
        X, y = df[COLUMNS], df[response]
        model = clone(estimator).fit(X, y)
        path.write_bytes(pickle.dumps((model, X, y, answers(model, X, y)), protocol=4))
