"""The transition logit: Plum Island out of sample, fit times, and the coverage of intervals."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax
from sklearn.metrics import roc_auc_score

import geodisagg as gd
from geodisagg.models import DiscreteChoice, TransitionModel

DATA = Path(__file__).parents[2] / "shared" / "data"
RUNS = 200

USES = ["crop", "grass", "forest", "urban"]
RETURNS = {"returns": {use: f"{use}_returns" for use in ("crop", "grass", "urban")}}
RETURNS_EFFECT = 0.8
INTERCEPTS = {"crop": [0, -0.8, -1.5, -2.0], "grass": [-0.5, 0, -1.0, -2.2]}
SLOPE_EFFECTS = {"crop": [0, 0.4, 0.9, -0.6], "grass": [-0.5, 0, 0.5, -0.8]}


def truth(scale: float = 1) -> pd.Series:
    """The parameters of `simulate`, labelled as in a fit."""
    values = {}
    for start in INTERCEPTS:
        for place, end in enumerate(USES):
            if end != start:
                values[start, end, "Intercept"] = INTERCEPTS[start][place]
                values[start, end, "slope"] = SLOPE_EFFECTS[start][place]
        values[start, "", "returns"] = RETURNS_EFFECT
        if scale != 1:
            values[start, "", "lambda[farm]"] = scale
    return pd.Series(values)


def landscape(
    rng: np.random.Generator, count: int, scale: float
) -> tuple[pd.DataFrame, np.ndarray]:
    """Synthetic plots and their true probabilities. Crop and grass are a nest with λ `scale`."""
    columns = ["slope", *RETURNS["returns"].values()]
    plots = pd.DataFrame(rng.normal(size=(count, 4)), columns=columns)
    plots["start"] = rng.choice(["crop", "grass", "urban"], count, p=[0.5, 0.4, 0.1])
    utility = RETURNS_EFFECT * np.insert(plots[columns[1:]].to_numpy(), 2, 0, axis=1)
    for start in INTERCEPTS:
        here = (plots.start == start).to_numpy()
        utility[here] += INTERCEPTS[start] + np.outer(plots.slope[here], SLOPE_EFFECTS[start])
    farm = utility[:, :2] / scale
    upper = softmax(np.c_[scale * logsumexp(farm, axis=1), utility[:, 2:]], axis=1)
    probability = np.c_[upper[:, :1] * softmax(farm, axis=1), upper[:, 1:]]
    probability[plots.start == "urban"] = [0, 0, 0, 1]
    return plots, probability


def simulate(rng: np.random.Generator, count: int, scale: float = 1) -> pd.DataFrame:
    plots, probability = landscape(rng, count, scale)
    return plots.assign(end=np.array(USES)[rng.multinomial(1, probability).argmax(axis=1)])


def area_shares(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Cells of unequal area, whose shares scatter around the probabilities."""
    cells, probability = landscape(rng, count, 1)
    draws = rng.gamma(5 * probability)
    areas = rng.lognormal(0, 0.5, (count, 1)) * draws / draws.sum(axis=1, keepdims=True)
    wide = cells.assign(cell=cells.index, **dict(zip(USES, areas.T, strict=True)))
    return wide.melt([*cells, "cell"], var_name="end", value_name="area")


def by_transition(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Equally many plots of each transition, as `sample_plots` draws them."""
    plots = simulate(rng, 20 * count)
    groups = plots.groupby(["start", "end"])
    plots["area"] = np.maximum(groups.slope.transform("size") / (count // 8), 1)
    return plots[groups.cumcount() < count // 8]


def nested_choices(rng: np.random.Generator) -> pd.Series:
    """Whether each interval of a nested `DiscreteChoice` holds the truth."""
    plots = simulate(rng, 3000, 0.6).query("start == 'crop'").assign(forest_returns=0.0)
    rows = [
        plots.assign(use=use, returns=plots[f"{use}_returns"], choice=plots.end == use)
        for use in USES
    ]
    long = pd.concat(rows).reset_index(names="plot")
    model = DiscreteChoice(
        "choice ~ returns | slope", long, case="plot", alternative="use", nests={"farm": USES[:2]}
    )
    true = truth(0.6)["crop"]
    true.index = [f"{term}[{end}]" if end else term for end, term in true.index]
    return covered(model.fit(), true)


def covered(result, true: pd.Series) -> pd.Series:
    bounds = result.conf_int().reindex(true.index)
    return true.between(bounds.lower, bounds.upper)


def coverage() -> None:
    def transitions(plots: pd.DataFrame, scale: float = 1, **options) -> pd.Series:
        model = TransitionModel(
            "end ~ slope", plots, irreversible=["urban"], attributes=RETURNS, **options
        )
        return covered(model.fit(), truth(scale)).droplevel([0, 1])

    farm, area = {"farm": USES[:2]}, {"sample_weights": "area"}
    designs = {
        "multinomial": lambda rng: transitions(simulate(rng, 3000)),
        "nested": lambda rng: transitions(simulate(rng, 3000, 0.6), 0.6, nests=farm),
        "nested, DiscreteChoice": nested_choices,
        "drawn by transition": lambda rng: transitions(by_transition(rng, 3000), **area),
        "area shares, clustered": lambda rng: transitions(
            area_shares(rng, 3000), cluster="cell", **area
        ),
        "area shares, not clustered": lambda rng: transitions(area_shares(rng, 3000), **area),
    }
    print(f"\nCoverage of 95% intervals, {RUNS} simulations each")
    for name, run in designs.items():
        hits = pd.concat([run(np.random.default_rng(seed)) for seed in range(RUNS)])
        constant = hits.index.str.startswith("Intercept")
        print(
            f"{name:<28}intercepts {hits[constant].mean():.1%}  others {hits[~constant].mean():.1%}"
        )


def effects(fit) -> pd.Series:
    """The effects, elasticities and mean welfare of a fit to `simulate`, on fixed plots."""
    plots = landscape(np.random.default_rng(0), 200, 1)[0].query("start != 'urban'")
    plots["crop_returns"] += 1  # or the elasticities average out
    subsidy = plots.assign(grass_returns=plots.grass_returns + 0.5)
    values = {
        "marginal effects": fit.marginal_effects("slope", plots).stack(),
        "elasticities": fit.elasticities("crop_returns", plots).stack(),
        "welfare": fit.welfare(subsidy, plots, returns="returns").groupby(plots.start).mean(),
    }
    return pd.concat({name: each.reset_index(drop=True) for name, each in values.items()})


def effect_errors() -> None:
    def fit(plots: pd.DataFrame):
        options = {"irreversible": ["urban"], "attributes": RETURNS, "nests": {"farm": USES[:2]}}
        return TransitionModel("end ~ slope", plots, **options).fit()

    plots = simulate(np.random.default_rng(0), 3000, 0.6)
    result = fit(plots)
    draws = [effects(fit(plots.sample(frac=1, replace=True, random_state=n))) for n in range(400)]
    ratios = result.with_errors(effects).std_error / pd.DataFrame(draws).std()
    true = effects(result._at(truth(0.6)[result.params.index].to_numpy()))
    hits = []
    for seed in range(RUNS // 2):
        table = fit(simulate(np.random.default_rng(seed), 3000, 0.6)).with_errors(effects)
        hits.append(true.between(table.lower, table.upper))
    print(f"\nErrors over those of {len(draws)} resamples; coverage in {len(hits)} simulations")
    for name, ratio in ratios.groupby(level=0, sort=False):
        covers = pd.DataFrame(hits)[name].mean(axis=None)
        print(f"{name:<20}{ratio.min():.2f} to {ratio.max():.2f}  {covers:.1%}")


def plum_island_plots(first: int, last: int) -> pd.DataFrame:
    folder = DATA / "plum_island"
    plots = gd.sample_plots(
        folder / f"landuse_{first}.tif",
        folder / f"landuse_{last}.tif",
        {name: folder / f"{name}.tif" for name in ("elevation", "slope")},
        legend={1: "forest", 2: "built", 3: "other"},
    )
    places = plots.get_coordinates().to_numpy()
    return plots.assign(to_built=KDTree(places[plots.start == "built"]).query(places)[0])


def plum_island() -> None:
    earlier, later = plum_island_plots(1985, 1991), plum_island_plots(1991, 1999)
    forecasts = {"no change": pd.get_dummies(later.start, dtype=float)}
    formulas = {"constant rates": "1", "logit": "elevation + slope + np.log1p(to_built)"}
    for name, right in formulas.items():
        began = time.process_time()
        result = TransitionModel(f"end ~ {right}", earlier, irreversible=["built"]).fit()
        print(f"{name}: {result.nobs:,} plots fitted in {time.process_time() - began:.2f} s")
        forecasts[name] = result.predict(later)

    observed, open_land = pd.get_dummies(later.end, dtype=float), later.start != "built"
    built = observed.built[open_land]
    print(
        f"\nPlum Island, 1991 to 1999: {int(built.sum()):,} of {len(built):,} plots were built on"
    )
    for name, forecast in forecasts.items():
        brier = ((forecast - observed) ** 2).sum(axis=1).mean()
        risk = forecast.built[open_land]
        print(
            f"{name:<16}Brier {brier:.5f}  AUC {roc_auc_score(built, risk):.3f}  "
            f"expected to be built on {risk.sum():,.0f}"
        )


def argentina() -> None:
    cells = pd.read_csv(DATA / "argentina" / "units.csv")
    shares = pd.read_csv(DATA / "argentina" / "transition_shares.csv")
    areas = cells.set_index("unit").filter(like="area_").rename(columns=lambda name: name[5:])
    rows = shares.melt(["unit", "period", "start"], var_name="end", value_name="share")
    rows = rows.join(areas.stack().rename("area"), on=["unit", "start"]).merge(cells, on="unit")
    rows["area"] *= rows.share
    formula = "end ~ Slope + MeanTemp + MeanPrecip + np.log1p(meanTimeToMarket)"
    began = time.process_time()
    result = TransitionModel(
        formula, rows, irreversible=["Urban"], sample_weights="area", cluster="unit"
    ).fit()
    seconds = time.process_time() - began
    print(f"\nArgentina: {len(result.params)} parameters, {result.nobs:,} rows, {seconds:.2f} s")
    began = time.process_time()
    result.with_errors(lambda fit: fit.marginal_effects("Slope"))
    print(f"The errors of one variable's effects: {time.process_time() - began:.0f} s")


if __name__ == "__main__":
    plum_island()
    argentina()
    coverage()
    effect_errors()
