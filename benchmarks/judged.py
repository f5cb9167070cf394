"""The outside data that has a gold label and a machine's prediction in every row."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd


@cache
def read(name: str) -> pd.DataFrame:
    """With the gold label `y`, and as `yhat` the one prediction that PPI++ can take."""
    if name.endswith(" untied"):  # a median of ratings in thirds would hardly vary
        data = read(name.removesuffix(" untied"))
        return data.assign(y=data["y"] + np.random.default_rng(0).uniform(-1, 1, len(data)) / 6)
    file, _, rating = name.partition(" ")
    data = pd.read_csv(Path(os.environ["SVYEFF_VALIDATION_DATA"]) / "predictions" / f"{file}.csv")
    if file == "hanna":
        judges = {j: data[f"{rating}_{j}"] for j in ("chatgpt", "beluga", "mistral")}
        people = data[[f"{rating}_h{j}" for j in (1, 2, 3)]].mean(axis=1)
        made = {"yhat": sum(judges.values()) / 3, "x": np.log(data["length"]), **judges}
        return data[["system", "prompt"]].assign(y=people, **made)
    if file == "arena":
        votes = (data[["gpt4", "claude3", "gpt35"]] == "a").mean(axis=1)
        return data.drop(columns="human").assign(y=(data["human"] == "a") * 1.0, yhat=votes)
    if file == "forest":
        loss = data["canopy2000"] - data["canopy2015"]
        made = {"yhat": (loss > 10) * 1.0, "loss": loss, "x": data["canopy2000"] / 100}
        return pd.DataFrame({"y": data["disturbed"] * 1.0, **made})
    if file == "politeness":
        signed = (2 * data["gpt4o"] - 1) * data["confidence"]
        made = {"yhat": data["gpt4o"] * 1.0, "signed": signed, "x": data["hedge"] * 1.0}
        return pd.DataFrame({"y": data["human"] * 1.0, **made})
    return pd.DataFrame({"y": data["measured"], "yhat": data["predicted"], "x": data["gc"]})


MACHINE = {
    "politeness": "~ yhat + signed",
    "arena": "~ gpt4 + claude3 + gpt35",
    "hanna coherence": "~ chatgpt + beluga + mistral",
    "hanna engagement": "~ chatgpt + beluga + mistral",
    "forest": "~ yhat + loss",
    "expression": "~ yhat",
}
