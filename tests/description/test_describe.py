"""describe_panel against pandas on the wide table."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sklong import GEERegressor, describe_panel
from sklong.plotting import DependenceDisplay, MeansDisplay, PatternsDisplay
from tests.cases import KEYS, panel
from tests.support import close, load, scrambled

DF = panel(missed=0.15)
WIDE = {name: DF.pivot(index="id", columns="wave", values=name) for name in ("event", "real", "grade")}


def test_the_tables():
    found, event = describe_panel(scrambled(DF, "id"), **KEYS, outcomes=list(WIDE)), WIDE["event"]
    close(found.by_wave["event = 1"], event.mean(), 1e-12)
    close(found.by_wave["real: std"], WIDE["real"].std(), 1e-12)
    close(found.by_wave["grade = 2"], (WIDE["grade"] == 2).sum() / event.count(), 1e-12)
    close(found.by_wave["attendance"], event.notna().mean(), 1e-12)
    marks = event.notna().apply(lambda row: "".join(np.where(row, "X", ".")), axis=1)
    assert found.patterns["subjects"].to_dict() == marks.value_counts().to_dict()
    assert found.patterns.loc[["XXXX", "XXX.", ".X.X"], "kind"].tolist() == ["complete", "dropout", "late entry, gap"]
    assert found.facts["Complete cases"].startswith(f"{len(event.dropna())} ")
    assert found.stayers.loc[("event", 1), "subjects"] == ((event.min(axis=1) == 1) & (event.count(axis=1) > 1)).sum()
    for lag in (2, 1):
        pairs = pd.DataFrame({"a": event.to_numpy()[:, :-lag].ravel(), "b": event.to_numpy()[:, lag:].ravel()}).dropna()
        (n00, n01), (n10, n11) = table = pd.crosstab(pairs["a"], pairs["b"]).to_numpy()
        close(found.dependence.loc["event", lag], [len(pairs), pairs.corr().iloc[0, 1], n00 * n11 / (n01 * n10)], 1e-12)
    close(found.transitions.loc["event", "count"], table.ravel(), 0)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_groups_are_described_apart_and_text_stays_text():
    df = DF.assign(arm=DF["arm"].replace("drug", "<b>"), event=DF["event"].map({0: "no", 1: "yes"}))
    whole = describe_panel(df, **KEYS, outcomes="event", by="arm")
    part = describe_panel(df[df["arm"] == "<b>"], **KEYS, outcomes="event")
    close(whole.by_wave.loc["<b>"], part.by_wave, 1e-12)
    close(whole.transitions.xs("<b>", level="arm"), part.transitions, 1e-12)
    assert "&lt;b&gt;" in whole._repr_html_()
    assert "<b>" not in whole._repr_html_()


def test_the_notes_name_the_argument_for_each_trouble():
    assert not describe_panel(load("ohio"), subject="id", time="age", outcomes="wheeze").notes
    late = DF.assign(wave=DF["wave"] + 0.2 * DF.index.isin([1, 50, 99]))
    assert "schedule=" in " ".join(describe_panel(late, **KEYS, outcomes="real").notes)
    tables = (describe_panel(df, **KEYS, outcomes="real", schedule=[1, 2, 3, 4]).by_wave for df in (late, DF))
    close(*tables, 0)
    notes = " ".join(describe_panel(load("pbc"), subject="id", time="day", outcomes=["ascites"]).notes)
    assert "count each subject's visits" in notes
    assert "clearly depends on the previous outcome, which biases GEE: set dropout=" in notes
    with pytest.raises(ValueError, match="repeat a subject and time.*cluster="):
        describe_panel(pd.concat([DF, DF]), **KEYS, outcomes="real")


def test_the_pictures_show_the_tables():
    found = describe_panel(DF, **KEYS, outcomes="event")
    close(MeansDisplay.from_frame(DF, **KEYS, outcome="event").ax_.lines[0].get_ydata(), found.by_wave["event = 1"], 0)
    line = DependenceDisplay.from_frame(DF, **KEYS, outcomes="event").ax_.lines[0]
    close(line.get_ydata(), found.dependence["odds_ratio"], 0)
    labels = PatternsDisplay.from_frame(DF, **KEYS, outcomes="event", max_patterns=3).ax_.get_yticklabels()
    assert [int(label.get_text().split()[0]) for label in labels] == found.patterns["subjects"].tolist()[:3]


def test_a_summary_shows_a_small_unstructured_matrix():
    model = GEERegressor(**KEYS, formula="x1", corr="unstructured").fit(DF, DF["real"])
    assert f"{model.working_correlation_[0, 3]:.3f}" in str(model.summary()).partition("Correlation between waves")[2]


def test_nobody_drops_out_at_a_wave_not_yet_reached():
    plain = describe_panel(DF, **KEYS, outcomes="event")
    found = describe_panel(DF, **KEYS, outcomes="event", schedule=[*WIDE["event"].columns, 9])
    assert found.patterns["kind"].tolist() == plain.patterns["kind"].tolist()
    assert found.facts["Complete cases"] == plain.facts["Complete cases"]
    assert "Nobody has an outcome at wave 9" in found.notes[-1]


def test_the_group_may_be_blank_at_missed_visits():
    df = DF.assign(arm=np.where(DF["id"] % 2, "a", "b"))
    blank = df.assign(arm=df["arm"].mask(df.duplicated("id") & (df["wave"] == 3), ""))
    expected, found = (
        describe_panel(each, **KEYS, outcomes="event", by="arm") for each in (df, scrambled(blank, "id"))
    )
    pd.testing.assert_frame_equal(found.by_wave, expected.by_wave)
    with pytest.raises(ValueError, match=r"by column 'arm' is empty .* row \(1, \d\)"):
        describe_panel(
            df.assign(arm=df["arm"].mask(df["id"] == 1)).set_index(["id", "wave"]), **KEYS, outcomes="event", by="arm"
        )
