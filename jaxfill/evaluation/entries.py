"""From what `--methods` says to contestants. A config among them is trained first."""

import functools
import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from jaxfill.configs import base, loading
from jaxfill.core import paths, progress
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.evaluation import contestants, kept_models, provenance, sources
from jaxfill.evaluation.benchmark import Benchmark
from jaxfill.evaluation.contestants import Contestant, Fill
from jaxfill.io import buckets, exported
from jaxfill.io.buckets import Place
from jaxfill.methods.table import METHODS
from jaxfill.models.table import recipe_of
from jaxfill.training.config import flatten, plain

Prepare = Callable[[], Place]  # gives the prepared data set to train on


def enter(
    bench: Benchmark,
    specs: Sequence[str],
    own: Mapping[str, Fill] | None = None,
    prepare: Prepare | None = None,
) -> list[Contestant]:
    """`own` are the protocol's baselines."""
    entered = [_enter(bench, spec, own or {}, prepare) for spec in specs]
    if twice := [name for name, count in Counter(c.name for c in entered).items() if count > 1]:
        raise InputError(f"Two methods are called {listing(twice)}. Rename or drop one.")
    return entered


def _enter(
    bench: Benchmark, spec: str, own: Mapping[str, Fill], prepare: Prepare | None
) -> Contestant:
    if buckets.is_remote(spec):
        return contestants.from_folder(spec)
    paths.refuse_address(spec, buckets.TAKEN)
    if spec in own:
        return Contestant(spec, own[spec])
    if contestants.is_built_in(spec):
        return Contestant(spec, contestants.built_in(spec))
    if contestants.PARTICIPANT in spec or paths.local(spec).is_dir():
        return contestants.from_folder(spec)
    head = spec.partition(":")[0]
    if head in loading.shipped() or spec.endswith(".py"):
        return _from_config(bench, spec, prepare)
    if ":" in spec:
        return contestants.from_callable(spec)
    if "/" not in spec:
        require_choice("method", spec, [*own, "auto", *METHODS, *loading.shipped()])
    return contestants.from_folder(spec)


def _from_config(bench: Benchmark, spec: str, prepare: Prepare | None) -> Contestant:
    if prepare is None:
        raise InputError(
            f"{bench.settings.protocol} has no training data for {spec}. Train it with `jaxfill "
            "train`, and name its export."
        )
    config = loading.load(spec)
    if recipe_of(config.model).classifies:
        raise InputError(f"{spec} is a classifier, which repairs nothing. Give it as --classifier.")
    is_personal = recipe_of(config.model).serves == "one"
    data = functools.cache(prepare)

    @functools.cache
    def model(who: str) -> Path:
        return trained(bench, spec, data, {"data.participants": who} if is_personal else {})

    name = Path(spec).name.removesuffix(".py")
    return contestants.from_exports(name, lambda who: model(who if is_personal else ""))


def trained(bench: Benchmark, spec: str, prepare: Prepare, changes: Mapping[str, object]) -> Path:
    """The export of a config, trained on the training split unless the folder has it."""
    from jaxfill.data_pipelines.prepared import description
    from jaxfill.training import export, loop

    config, data = loading.load(spec), prepare()
    config.update_from_flattened_dict({"seed": bench.settings.seed, **changes})
    who, head = config.data.participants, spec.partition(":")[0]
    wanted = kept_models.Wanted(
        plain(config),
        () if head in loading.shipped() else _chosen_keys(config),
        [file for file in _files(config) if isinstance(file, Path)],
        _digest(config),
        description(data)["identity"],
        isinstance(data, Path) and data.is_relative_to((bench.out / sources.OWN).resolve()),
    )
    name = kept_models.name_of(bench.out, "_".join(filter(None, [Path(head).stem, who])), wanted)
    model, workdir = bench.out / kept_models.MODELS / name, bench.out / kept_models.RUNS / name
    if not model.exists():
        config.data.path = str(data)
        with progress.paused(f"Training {spec} {who}".strip()):
            ending = loop.train(loading.checked(config), workdir).ending
        if ending == "interrupted":
            raise KeyboardInterrupt
        if ending == "diverged":
            raise InputError(f"The training of {spec} diverged. Lower its optimiser.learning_rate.")
        export.export(workdir, model)
    return model


def _chosen_keys(config: ConfigDict) -> list[str]:
    """Those that do not have their default."""
    defaults = base.defaults(config.model.get("recipe", config.model.name), config.masks.name)
    usual = flatten(plain(defaults))
    return [key for key, value in flatten(plain(config)).items() if value != usual[key]]


def _files(config: ConfigDict) -> list[Place]:
    """The user's own that a training reads. A recipe may use jaxfill's code, which is not hers."""
    files: list[Place] = [
        file for file in recipe_of(config.model).files if not provenance.is_ours(file)
    ]
    if config.init_from:
        files.append(buckets.locate(config.init_from) / exported.WEIGHTS)
    if config.masks.get("path"):
        files.append(buckets.locate(config.masks.path))
    return [file for file in files if file.is_file()]


def _digest(config: ConfigDict) -> str:
    """Of those files, and of which of their functions her recipe takes."""
    recipe = config.model.get("recipe")
    parts = (recipe.loss, recipe.impute) if recipe else ()
    digest = hashlib.sha256(" ".join(getattr(part, "__name__", "") for part in parts).encode())
    for file in _files(config):
        with buckets.explained(file):
            digest.update(file.read_bytes())
    return digest.hexdigest()
