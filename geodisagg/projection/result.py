"""The maps and tables of a projection."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from html import escape
from os import PathLike
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, counted, suggestion
from geodisagg.projection.file import write_projection
from geodisagg.projection.land import use_position


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Projection:
    """Land use at the end of each period, as `project` returns it.

    Attributes
    ----------
    start : DataFrame
        Hectares, units x uses.
    areas : dict of DataFrame
        The same at the end of each period.
    flows : DataFrame
        Hectares by period, unit and starting use, with a column for each use they end in.
    balance : DataFrame
        For each target: ``period``, ``region``, ``start``, ``end``, ``target_ha``, ``adjusted_ha``
        (the feasible target that was imposed), ``allocated_ha``, and ``unconstrained_ha`` (what
        the model alone expects of the period).
    region : Series
        The region of each unit.
    geometry : GeoSeries or None
        That of the units, if they have one.
    notes : Notes
        Every target that was relaxed.
    draws : dict of ndarray
        For each period, possible maps in hectares: draws x units x uses. Empty without ``draws=``.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> from geodisagg.models import TransitionModel
    >>> plots = pd.DataFrame({"start": "crop", "end": ["crop"] * 9 + ["urban"]})
    >>> model = TransitionModel("end ~ 1", plots, irreversible=["urban"]).fit()
    >>> start = pd.DataFrame({"crop": [100, 50], "urban": [0, 50]}, index=["a", "b"])
    >>> future = gd.project(start, model, units=start[[]], periods=[2030])
    >>> future
    <Projection: 2 units, 2 uses, 1 period>
    >>> future.areas[2030].round(1)
       crop  urban
    a  90.0   10.0
    b  45.0   55.0
    """

    start: pd.DataFrame
    areas: dict[Hashable, pd.DataFrame]
    flows: pd.DataFrame
    balance: pd.DataFrame
    region: pd.Series
    geometry: gpd.GeoSeries | None
    notes: Notes
    draws: dict[Hashable, np.ndarray] = field(default_factory=dict)
    _transitions: pd.DataFrame | None = None  # of a file that holds no flows

    @property
    def transitions(self) -> pd.DataFrame:
        """The hectares of each transition, summed by period and region.

        Returns
        -------
        DataFrame
            With the columns ``period``, ``region``, ``start``, ``end`` and ``area_ha``.

        Examples
        --------
        >>> import pandas as pd
        >>> import geodisagg as gd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "end": ["crop"] * 9 + ["urban"]})
        >>> model = TransitionModel("end ~ 1", plots, irreversible=["urban"]).fit()
        >>> start = pd.DataFrame({"crop": [100, 50], "urban": [0, 50]}, index=["a", "b"])
        >>> future = gd.project(start, model, units=start[[]], periods=[2030])
        >>> future.transitions[["start", "end", "area_ha"]].round(1)
           start    end  area_ha
        0   crop   crop    135.0
        1   crop  urban     15.0
        2  urban   crop      0.0
        3  urban  urban     50.0
        """
        if self._transitions is not None:
            return self._transitions.copy()
        period, unit, start = (self.flows.index.get_level_values(level) for level in range(3))
        region = pd.Index(self.region.loc[unit], name="region")
        sums = self.flows.groupby([period, region, start], sort=False, observed=True).sum()
        return sums.rename_axis(columns="end").stack().rename("area_ha").reset_index()

    def map(self, period: Hashable = None) -> pd.DataFrame:
        """The units at the end of a period.

        Parameters
        ----------
        period : optional
            By default, the map before the first period.

        Returns
        -------
        DataFrame or GeoDataFrame
            With the units' geometry if they have one. The columns are ``region``, ``area_ha``,
            ``dominant``, ``changed_ha`` (the net change since the start) and, for each use,
            ``share_X``. With draws, ``lower_X`` and ``upper_X`` are its 90% interval.

        Examples
        --------
        >>> import pandas as pd
        >>> import geodisagg as gd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "end": ["crop"] * 9 + ["urban"]})
        >>> model = TransitionModel("end ~ 1", plots, irreversible=["urban"]).fit()
        >>> start = pd.DataFrame({"crop": [100, 50], "urban": [0, 50]}, index=["a", "b"])
        >>> future = gd.project(start, model, units=start[[]], periods=[2030])
        >>> future.map(2030)[["dominant", "changed_ha", "share_urban"]].round(2)
          dominant  changed_ha  share_urban
        a     crop        10.0         0.10
        b    urban         5.0         0.55
        """
        areas = self.start if period is None else self._areas_of(period)
        land = self.start.sum(axis="columns")
        columns = {
            "region": self.region,
            "area_ha": land,
            "dominant": areas.idxmax(axis="columns").astype(str).where(land > 0),
            "changed_ha": np.abs(areas - self.start).sum(axis="columns") / 2,
        }
        shares = {f"share_{use}": areas[use] / land for use in areas}
        if period in self.draws:
            for name, limit in zip(("lower", "upper"), self.interval(period), strict=True):
                shares |= {f"{name}_{use}": limit[use] / land for use in areas}
        table = pd.DataFrame(columns | shares)
        return table if self.geometry is None else gpd.GeoDataFrame(table, geometry=self.geometry)

    def interval(self, period: Hashable, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The range that holds a use's area in a unit, given the scenario.

        Parameters
        ----------
        period
            At whose end.
        level : float
            The probability that the range holds the area.

        Returns
        -------
        lower, upper : DataFrame
            Hectares, units x uses.

        Examples
        --------
        >>> import pandas as pd
        >>> import geodisagg as gd
        >>> cells = pd.DataFrame({"x": range(40), "y": 0, "use": "crop", "ha": 1})
        >>> after = cells["use"].mask(cells["x"] % 2 == 0, "urban")
        >>> model = gd.fit_transitions(gd.observed_flows(cells["use"], after, 1), cells)
        >>> start = cells["use"]
        >>> future = gd.project(start, model, units=cells, area=cells["ha"], periods=[1], draws=20)
        >>> [float(limit.loc[0, "urban"]) for limit in future.interval(1)]
        [0.0, 1.0]
        """
        areas = self._areas_of(period)
        if period not in self.draws:
            raise InputError("This projection has no draws. Pass draws=100 to `project`.")
        if not 0 < level < 1:
            raise InputError(f"level is {level}. Give a probability, such as 0.9.")
        # With these positions a further draw falls inside at the stated rate, however few they are.
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(self.draws[period], tails, axis=0, method="weibull")
        labels = areas.index, areas.columns
        return pd.DataFrame(lower, *labels, float), pd.DataFrame(upper, *labels, float)

    def to_geopackage(
        self, path: str | PathLike[str], colours: Mapping[Hashable, str] | None = None
    ) -> None:
        """Write the layers ``map_start`` and ``map_PERIOD``, styled by use, and the tables.

        `load` reads the file back.

        Parameters
        ----------
        path : str or Path
            A .gpkg file. An earlier one is replaced only when the new one is complete.
        colours : dict, optional
            By use, such as ``{"urban": "#cc0000"}``.

        Examples
        --------
        >>> import pandas as pd
        >>> import pyogrio
        >>> import geodisagg as gd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "end": ["crop"] * 9 + ["urban"]})
        >>> model = TransitionModel("end ~ 1", plots, irreversible=["urban"]).fit()
        >>> start = pd.DataFrame({"crop": [100, 50], "urban": [0, 50]}, index=["a", "b"])
        >>> future = gd.project(start, model, units=start[[]], periods=[2030])
        >>> future.to_geopackage("future.gpkg")
        >>> pyogrio.read_dataframe("future.gpkg", layer="map_2030")["share_urban"].round(2).tolist()
        [0.1, 0.55]
        """
        uses, colours = self.start.columns, dict(colours or {})
        for use in colours:
            use_position(use, uses, "colours")
        classes = pd.DataFrame({"colour": [colours.get(use) for use in uses]}, uses.astype(str))
        write_projection(self, Path(path), classes)

    def _areas_of(self, period: Hashable) -> pd.DataFrame:
        if period not in self.areas:
            raise InputError(f"There is no period {period!r}. {suggestion(period, self.areas)}")
        return self.areas[period]

    def __repr__(self) -> str:
        units, uses = self.start.shape
        sizes = counted(units, "unit"), counted(uses, "use"), counted(len(self.areas), "period")
        return f"<Projection: {', '.join(sizes)}>"

    def _repr_html_(self) -> str:
        maps = [self.start, *self.areas.values()]
        hectares = pd.DataFrame([areas.sum() for areas in maps], ["start", *map(str, self.areas)])
        lines = [f"{repr(self)[1:-1]}. Hectares by use:", *(note.text for note in self.notes[:5])]
        if len(self.notes) > 5:
            lines.append(f"{len(self.notes) - 5:,} more notes are in `notes`.")
        table = hectares.T.astype(float).to_html(float_format="{:,.0f}".format, max_rows=40)
        return f"<p>{escape(lines[0])}</p>{table}<p>{'<br>'.join(map(escape, lines[1:]))}</p>"
