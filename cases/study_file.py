"""Reading a study from TOML, from a bundled example, or from a dict with the same keys."""

import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cases.catalogue import read_option_list
from cases.errors import MAX_MAGNITUDE, MAX_STUDY_BYTES, InputError, shown, suggestion
from cases.examples import example_path
from cases.files import read_text
from cases.formats.edits import Source, Unfit
from cases.network import Network
from cases.options import Offer, OptionBuilder
from cases.rules import RuleBuilder
from cases.schema import FORMAT, ConstraintKeys, LimitKeys, OutageKeys, StudyKeys, UpgradeKeys, validated
from cases.simbench import KINDS, simbench_snapshots
from cases.snapshots import Columns, Snapshots, as_it_stands, read_snapshots
from cases.sources import PREFIXES, SUFFIXES, open_network, resolve
from cases.study import Limits, Outages, Rule, Study
from cases.tables import folded

POLICIES = ("newton", "opf", "none")

StudySpec = str | os.PathLike[str] | Mapping[str, Any]


def load_study(spec: StudySpec, *, network: Any = None) -> Study:
    """Read a study. `network`, if given, takes the place of the study's own."""
    if isinstance(spec, Mapping):
        name, folder, table, own = "the study", Path(), dict(spec), []
    else:
        name = os.fspath(spec)
        if name.startswith(PREFIXES) or name.lower().endswith(SUFFIXES):
            raise InputError(name, None, "this is a network: name it in a study file, as `gridbound examples` shows")
        path = example_path(name.removeprefix("example:")) if name.startswith("example:") else resolve(name, Path())
        folder, table, own = path.parent, _toml(path, name), [path]
    if isinstance(version := table.get("format", FORMAT), int) and version != FORMAT:
        raise InputError(name, "key 'format'", f"this release reads format {FORMAT}, not {version}")
    keys = validated(StudyKeys, table if network is None else {**table, "network": network}, name)
    study = _Reader(name, folder if network is None else Path(), folder).study(keys)
    tables = [keys.snapshots, keys.options, *(offer.get("catalogue") for offer in keys.upgrade)]
    files = [*own, Path(study.network.name), *(resolve(table, folder) for table in tables if table)]
    return replace(study, files=[file for file in dict.fromkeys(files) if os.path.isfile(file)])


def bare_study(source: Source) -> Study:
    """The network as it stands, with no options."""
    return _Reader(source.network.name, Path(), Path()).around(source, StudyKeys(network=None), [], LimitKeys())


def _toml(path: Path, name: str) -> dict[str, Any]:
    text = read_text(path, MAX_STUDY_BYTES)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.fullmatch(r"(.*) \(at (.*)\)", str(error), re.DOTALL)
        cause, place = found.groups() if found else (str(error), None)
        raise InputError(name, place, f"not valid TOML: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(name, None, "not valid TOML: it is nested too deeply, or a number is too long") from None


class _Reader:
    def __init__(self, name: str, network_folder: Path, folder: Path) -> None:
        self.name, self.network_folder, self.folder = name, network_folder, folder

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        try:
            yield
        except Unfit as error:
            raise InputError(self.name, place, str(error)) from None

    def study(self, keys: StudyKeys) -> Study:
        with self.at("key 'policy'"):
            if ":" in keys.policy:
                raise Unfit("a study file cannot name code to run: pass your own policy with --policy")
            if keys.policy not in POLICIES:
                raise Unfit(f"must be one of {', '.join(POLICIES)}" + suggestion(keys.policy, POLICIES))
        limit_keys = validated(LimitKeys, keys.limits, self.name, "[limits]")
        offers = self.offers(keys)
        if not isinstance(keys.network, str | os.PathLike | Mapping):
            raise InputError(self.name, "key 'network'", f"must be a file or a name, not {shown(keys.network)}")
        source = open_network(keys.network, self.network_folder)
        if omitted := source.network.omitted:
            raise InputError(source.network.name, omitted[0], "DC lines are not supported; only `flow` leaves them out")
        return self.around(source, keys, offers, limit_keys)

    def around(self, source: Source, keys: StudyKeys, offers: Sequence[Offer], limit_keys: LimitKeys) -> Study:
        network, options, variants, shunts = OptionBuilder(source, offers, self.folder).build()
        vmin, vmax = _band(network, limit_keys.voltage, network.buses.vmin, network.buses.vmax)
        limits = Limits(vmin, vmax, limit_keys.thermal or "current", 1.0, limit_keys.generators, limit_keys.curtailment)
        return Study(
            name=self.name,
            source=source,
            network=network,
            snapshots=self.snapshots(keys, network),
            limits=limits,
            outages=self.outages(keys, network, limits),
            options=options,
            variants=variants,
            shunts=shunts,
            rules=self.rules(keys, RuleBuilder(options)) if keys.constraint else [],
            problem=keys.problem,
            policy=keys.policy,
        )

    def offers(self, keys: StudyKeys) -> list[Offer]:
        offers = []
        for number, table in enumerate(keys.upgrade, start=1):
            place = f"[[upgrade]] {number}"
            offers.append(Offer(self.name, place, validated(UpgradeKeys, table, self.name, place)))
        if keys.options:
            path = resolve(keys.options, self.folder)
            offers += [Offer(str(path), place, row) for place, row in read_option_list(path)]
        return offers

    def rules(self, keys: StudyKeys, builder: RuleBuilder) -> list[Rule]:
        rules = []
        for number, table in enumerate(keys.constraint, start=1):
            with self.at(place := f"[[constraint]] {number}"):
                rules += builder.build(validated(ConstraintKeys, table, self.name, place), f"constraint.{number}")
        return rules

    def outages(self, keys: StudyKeys, network: Network, limits: Limits) -> Outages:
        if keys.outages is None:
            return Outages([], limits, {})
        from cases.outages import read_outages

        outage_keys = validated(OutageKeys, keys.outages, self.name, "[outages]")
        vmin, vmax = _band(network, outage_keys.voltage, limits.vmin, limits.vmax)
        with self.at("[outages]"):
            return read_outages(outage_keys, network, replace(limits, vmin=vmin, vmax=vmax, rating=outage_keys.rating))

    def snapshots(self, keys: StudyKeys, network: Network) -> Snapshots:
        with self.at("key 'snapshots'"):
            if keys.snapshots and keys.snapshot:
                raise Unfit("give a snapshots file or [[snapshot]] tables, not both")
            if keys.snapshots in KINDS and not network.name.startswith("simbench:"):
                raise Unfit(f"{keys.snapshots} needs a network named by its SimBench code")
        if keys.snapshots in KINDS:
            return simbench_snapshots(str(keys.snapshots), network)
        if keys.snapshots:
            return read_snapshots(resolve(keys.snapshots, self.folder), network)
        return self.snapshot_tables(keys.snapshot, network) if keys.snapshot else as_it_stands(network)

    def snapshot_tables(self, tables: Sequence[Mapping[str, Any]], network: Network) -> Snapshots:
        known = Columns(network)
        rows: dict[str, dict[str, float]] = {}
        for number, table in enumerate(tables, start=1):
            place, name = f"[[snapshot]] {number}", table.get("name", str(number))
            with self.at(f"{place}, key 'name'"):
                if not isinstance(name, str) or not name:
                    raise Unfit(f"must be text, not {shown(name)}")
                if name in rows:
                    raise Unfit(f"the name {shown(name)} appears twice")
            rows[name] = {}
            for key, value in _flattened({key: value for key, value in table.items() if key != "name"}):
                with self.at(f"{place}, key {shown(key)}"):
                    known[folded(key)]
                    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= MAX_MAGNITUDE:
                        raise Unfit(f"must be a finite number, not {shown(value)}")
                rows[name][folded(key)] = value
        columns = list(dict.fromkeys(column for row in rows.values() for column in row))
        values = np.array([[row.get(column, math.nan) for column in columns] for row in rows.values()], dtype=float)
        snapshots = Snapshots(network, list(rows), columns, values)
        if fault := snapshots.fault():
            raise InputError(self.name, f"[[snapshot]] {fault[0] + 1}, key {shown(fault[1])}", fault[2])
        return snapshots


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads the unquoted key `load.7.p_mw` as nested tables."""
    for key, value in table.items():
        if isinstance(value, dict) and prefix.count(".") < 2:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _band(network: Network, band: list[float] | None, vmin: Any, vmax: Any) -> tuple[Any, Any]:
    low, high = band or (vmin, vmax)
    return np.where(network.buses.auxiliary, 0.0, low), np.where(network.buses.auxiliary, math.inf, high)
