"""Find the keys of a configuration that a verb does not use. A setting takes effect or is reported, never ignored.

Whether a key has an effect depends on what is made and on the values of other keys, so each function here lists the
keys that one product leaves unused. The first rule that covers a key gives the reason. The rules within a source stand
in the declaration of its kind. tests/config/test_every_key.py holds all of them to what the verbs really do.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Literal, TypeAlias

from .._core.errors import warn
from .._core.keys import FLOWS, SOURCES, Table, Unused, defaults_of
from .._core.schema import TABLES, Config, VideoKeys
from .build_sky import is_sgr_a
from .kinds import declared_keys, needs_field
from .load import Settings, has_magnetic_field, is_preset, read_settings, resolve
from .sources import THERMAL

# What is made from a configuration. A film has rays of its own, whereas a "video" is seen through the run's camera.
Product: TypeAlias = Literal["run", "film", "video", "field", "inoisy", "figures", "fits", "aart"]


def _covers(rule: Unused, key: str) -> bool:
    """Tell whether a dotted key matches one of the rule's patterns, and none of its exceptions."""
    patterns = rule.patterns.split()
    if any(fnmatchcase(key, pattern[1:]) for pattern in patterns if pattern.startswith("!")):
        return False
    return any(fnmatchcase(key, pattern) for pattern in patterns)


def _all_but(pattern: str, used: Iterable[str], because: str) -> Unused:
    """Make the rule for all the keys that match a pattern, except those that are `used`."""
    exceptions = [f"!{key}" for key in used]
    return Unused(" ".join([pattern, *exceptions]), because)


def _within(table: str, rules: Iterable[Unused]) -> Iterator[Unused]:
    """Put a table's name before the patterns of rules that a kind declares for its own keys."""
    for rule in rules:
        patterns = []
        for pattern in rule.patterns.split():
            mark = "!" if pattern.startswith("!") else ""
            patterns.append(f"{mark}{table}.{pattern.removeprefix('!')}")
        yield Unused(" ".join(patterns), rule.because)


def _is_plasma(config: Config) -> bool:
    return config["source"][0]["kind"] == THERMAL


def _spacing_counts_layers(config: Config) -> bool:
    """Tell whether the length of camera.spacing gives the number of layers."""
    return isinstance(config["camera"]["spacing"], list) and config["camera"]["layers"] is None


def _shows(video: VideoKeys, overlay: str) -> bool:
    """Tell whether a video has an overlay. A single one need not be in a list."""
    overlays = video["overlays"]
    if isinstance(overlays, list):
        return overlay in overlays
    return overlay == overlays


def _has_keyframe_at_start(keyframes: object) -> bool:
    """Tell whether a keyframe is at 0. They may not have been checked yet, and a single one need not be in a list."""
    listed = keyframes if isinstance(keyframes, list) else [keyframes]
    return any(isinstance(keyframe, dict) and keyframe.get("at") == 0 for keyframe in listed)


def _unused_in_source(number: int, source: Table) -> Iterator[Unused]:
    return _within(f"source.{number}", SOURCES.kind_of(source).unused(source))


def _unused_in_any_image(config: Config) -> Iterator[Unused]:
    """List the keys that other keys leave without effect, in every product that shows the source."""
    sources = config["source"]
    if not any(map(needs_field, sources)):
        yield Unused("field.*", 'no source is of kind "matern" or has a sigma')
    if config["field"]["path"] is not None:
        yield Unused("field.* !field.path", "field.path gives the field")
    for number, source in enumerate(sources):
        yield from _unused_in_source(number, source)
    if all(map(has_magnetic_field, sources)):
        yield Unused("render.zeta render.redshift_power", "a synchrotron source has its own redshift and path length")
    if _is_plasma(config):
        yield Unused("sky.flux", "a plasma shines in janskys of its own: set source.flux")
    if config["camera"]["spacing"] is not None:
        yield Unused("camera.max_baseline camera.tolerance", "camera.spacing gives Cartesian grids")


def _unused_in_video_table(video: VideoKeys, frames: int, suffix: str) -> Iterator[Unused]:
    """List the keys of [video] that its other keys, or the suffix of the file, leave without effect."""
    if video["stretch"] == "power":
        yield Unused("video.dynamic_range", 'video.stretch is "power"')
    else:
        yield Unused("video.gamma", 'video.stretch is not "power"')
    if video["peak"] is not None:
        yield Unused("video.percentile", "video.peak gives the top of the scale")
    if video["color_by"] != "intensity":
        yield Unused("video.colormap", "video.color_by gives the hues")
    if not (_shows(video, "time") or _shows(video, "scale")):
        yield Unused("video.units", 'video.overlays has neither "time" nor "scale"')
    if frames == 1 and not _has_keyframe_at_start(video["keyframes"]):
        yield Unused("video.keyframes", "the film has one frame, which is at 0")
    if suffix != ".mp4":
        yield Unused("video.codec", "the file is not an MP4")
    if suffix == ".png":
        yield Unused("video.fps", "the frames are separate files")
    if suffix != f".{video['format']}":
        yield Unused("video.format", f"the file's name ends in {suffix}")


def _unused_in_run(config: Config) -> Iterator[Unused]:
    """List the keys that a run leaves unused. It stores those of [sky] for its exports, so they count as used."""
    cuts = config["visibility"]
    if cuts and not cuts["noise"]:
        yield Unused("visibility.seed", "visibility.noise is 0")
    observation = config["observation"]
    if observation:
        if observation["stations"] is not None:
            yield Unused("observation.array", "observation.stations gives the array")
        if observation["window"] is None:
            yield Unused("observation.diameter_hint", "observation.window is not set")
        if not (observation["noise"] or observation["gain_error"] or observation["phase_error"]):
            yield Unused("observation.seed", "the observation has neither noise nor errors of gain")
    video = config["video"]
    if video:
        yield from _unused_in_video_table(video, config["movie"]["frames"], f".{video['format']}")


def _unused_camera_of_film(config: Config, video: VideoKeys) -> Iterator[Unused]:
    """List the keys of [camera] that a film leaves unused. It needs a camera only to scale a plasma to its flux."""
    scales_to_flux = _is_plasma(config) and config["source"][0]["flux"] is not None
    sampling_keys = "camera.max_baseline camera.tolerance"
    if not (scales_to_flux and _spacing_counts_layers(config)):
        sampling_keys += " camera.spacing"
    yield Unused(sampling_keys, "a film fits its rays to its pixels")
    if scales_to_flux:
        return
    yield Unused("camera.layers camera.tracer", "a film has exact rays, and takes video.layers")
    if video["fov"] is not None or config["image"]["fov"] is not None:
        yield Unused("camera.fov", "video.fov or image.fov gives the width")


def _unused_sky_of_picture(config: Config, video: VideoKeys) -> Iterator[Unused]:
    """List the keys of [sky] that a film or a video leaves unused. Only a plasma and the overlays need any."""
    is_plasma = _is_plasma(config)
    in_sky_units = video["units"] == "sky"
    yield Unused("sky.flux sky.position_angle sky.mjd", "a film is not placed on the sky")
    if not (is_sgr_a(config["sky"]) and (is_plasma or in_sky_units)):
        yield Unused("sky.name sky.ra sky.dec", "a film is not placed on the sky")
    if is_plasma:
        return
    yield Unused("sky.frequency", "only a plasma depends on the frequency")
    shows_angle = in_sky_units and _shows(video, "scale")
    shows_days = in_sky_units and _shows(video, "time")
    if not shows_angle:
        yield Unused("view.theta_g sky.distance", "no overlay has a scale in μas")
    if not shows_days and not (shows_angle and config["sky"]["distance"]):
        yield Unused("sky.mass", "no overlay has a time in days")


def _unused_in_picture(config: Config, is_film: bool, suffix: str) -> Iterator[Unused]:
    """List the keys that a film or a video leaves unused."""
    video = config["video"]
    assert video
    yield Unused("visibility* ring* convergence* spectrum* observation*", "a film shows the picture alone")
    yield Unused("image.pixels image.frames", "video.pixels gives the size of a film")
    if video["fov"] is not None:
        yield Unused("image.fov", "video.fov gives the width")
    if is_film:
        yield from _unused_camera_of_film(config, video)
    if not _shows(video, "ticks"):
        yield Unused("polarization*", 'video.overlays lacks "ticks"')
    yield Unused("polarization.fraction", "the longest tick has the same length at any fraction")
    yield from _unused_sky_of_picture(config, video)
    yield from _unused_in_video_table(video, config["movie"]["frames"], suffix)


def _unused_in_field(config: Config, for_aart: bool) -> Iterator[Unused]:
    """List the keys that `aartgpu field` leaves unused. A file for AART also holds the first Matérn source."""
    used = ["view.spin", "flow.*", "field.*"]
    yield Unused("field.keep", "the field is the output")
    disks = [number for number, source in enumerate(config["source"]) if source["kind"] == "matern"]
    if for_aart and disks:
        yield from _unused_in_source(disks[0], config["source"][disks[0]])
        yield Unused("source.*.scale source.*.interpolation", "the file holds the disk's own values, on its grid")
        used.append(f"source.{disks[0]}.*")
    if config["field"]["path"] is not None:
        yield Unused("field.* flow.* !field.path", "field.path gives the field")
    yield _all_but("*", used, "a field depends only on the spin, the flow and [field]")


def _unused_in_figures(config: Config) -> Iterator[Unused]:
    """List the keys that the lensing figures of `aartgpu plot` leave unused."""
    used = ["view.spin", "view.inclination", "flow.*", "source.*", "field.*"]
    used += ["camera.layers", "camera.cones", "camera.fov", "image.fov", "movie.start"]
    if _spacing_counts_layers(config):
        used.append("camera.spacing")
    if _is_plasma(config):
        used += ["view.theta_g", "sky.frequency", "sky.mass", "sky.distance"]
    yield _all_but("*", used, "the lensing figures do not show them")


def _unused_in_export(config: Config, for_aart: bool) -> Iterator[Unused]:
    """List the keys that an export to FITS, or to AART's files, leaves unused."""
    not_held = "this format does not hold them"
    yield Unused("ring* convergence* observation* video* image.frames", not_held)
    if not for_aart:
        yield Unused("visibility*", not_held)
        return
    yield Unused("image.* spectrum*", not_held)
    yield Unused("visibility.by_layer visibility.noise visibility.seed visibility.table visibility.tolerance", not_held)
    yield Unused("polarization.fraction polarization.synchrotron", "AART's files hold only the direction")
    used = ["sky.mass", "sky.distance"]
    if _is_plasma(config):
        used.append("sky.frequency")
    if is_sgr_a(config["sky"]):
        used += ["sky.name", "sky.ra", "sky.dec"]
    yield _all_but("sky.*", used, "AART's files are not placed on the sky")


def _rules_for(product: Product, config: Config, suffix: str) -> list[Unused]:
    """List all the rules that hold for a product, with the more specific reasons first."""
    flow = config["flow"]
    rules_of_flow = _within("flow", FLOWS.kind_of(flow).unused(flow))
    if product in ("field", "inoisy"):
        return [*_unused_in_field(config, for_aart=product == "inoisy"), *rules_of_flow]
    if product == "figures":
        rules = list(_unused_in_figures(config))
    elif product == "run":
        rules = list(_unused_in_run(config))
    elif product in ("film", "video"):
        rules = list(_unused_in_picture(config, product == "film", suffix))
    else:
        rules = list(_unused_in_export(config, for_aart=product == "aart"))
    if product not in ("run", "film"):
        rules.append(Unused("field.keep", "only a run or a render keeps its field"))
    return [*rules, *_unused_in_any_image(config), *rules_of_flow]


def _changed_in_table(name: str, table: Table, default_table: object) -> list[str]:
    """List the keys that differ from `default_table`, or from their declarations if that is off or of another kind."""
    if isinstance(default_table, dict) and default_table.get("kind") == table.get("kind"):
        defaults = default_table
    else:
        defaults = defaults_of(declared_keys(name, table))
    return [key for key in table if key != "kind" and table[key] != defaults[key]]


def _changed_keys(config: Config, defaults: Config) -> Iterator[str]:
    """Give the dotted keys that differ from `defaults`. A table that was merely switched on is given by its name."""
    tables: Mapping[str, object] = config
    default_tables: Mapping[str, object] = defaults
    for name in TABLES:
        table = tables[name]
        if not isinstance(table, dict):
            continue
        # The loader itself sets polarization.field to "source".
        changed = [key for key in _changed_in_table(name, table, default_tables[name]) if table[key] != "source"]
        for key in changed:
            yield f"{name}.{key}"
        if not changed and not default_tables[name]:
            yield name
    for number, source in enumerate(config["source"]):
        default_source = defaults["source"][number] if number < len(defaults["source"]) else None
        for key in _changed_in_table("source", source, default_source):
            yield f"source.{number}.{key}"


def used_keys(keys: Iterable[str], product: Product, config: Config, suffix: str = "") -> list[str]:
    """Keep those of the dotted keys that bear on the product."""
    rules = _rules_for(product, config, suffix)
    return [key for key in keys if not any(_covers(rule, key) for rule in rules)]


def default_config_of(given: object) -> Config:
    """Give the configuration that the user did not choose: a preset's own, or else the defaults."""
    if isinstance(given, str | os.PathLike) and is_preset(given):
        return resolve(read_settings(given))
    return resolve({})


def no_effect_message(keys: Iterable[str], because: str) -> str:
    """Say that some dotted keys, or whole tables, have no effect."""
    names = [key if "." in key else f"[{key}]" for key in keys]
    verb = "has" if len(names) == 1 else "have"
    return f"{', '.join(names)} {verb} no effect, because {because}"


def unused_settings(product: Product, config: Config, defaults: Config, suffix: str = "") -> list[str]:
    """Say which keys differ from `defaults` and yet will not bear on the product, and why.

    `suffix` is that of a film's file.
    """
    rules = _rules_for(product, config, suffix)
    keys_by_reason: dict[str, list[str]] = {}
    for key in _changed_keys(config, defaults):
        because = next((rule.because for rule in rules if _covers(rule, key)), None)
        if because:
            shown = key.replace("source.0.", "source.") if len(config["source"]) == 1 else key
            keys_by_reason.setdefault(because, []).append(shown)
    return [no_effect_message(keys, because) for because, keys in keys_by_reason.items()]


def warn_of_unused(product: Product, config: Config, defaults: Config, suffix: str = "") -> None:
    """Give all that `unused_settings` finds as one warning."""
    messages = unused_settings(product, config, defaults, suffix)
    if messages:
        warn("; ".join(messages), UserWarning)


def warn_of_replaced_defaults(settings: Settings, completed: Config) -> None:
    """Report the keys of [sky] that were typed at their defaults, and so were filled in as if they were unset."""
    used: Mapping[str, object] = completed["sky"]
    replaced = []
    for name, typed in settings.get("sky", {}).items():
        is_default = isinstance(typed, float | int | str) and typed == TABLES["sky"][name].default
        if is_default and used[name] != typed:
            replaced.append(f"sky.{name} = {used[name]}")
    if replaced:
        warn(
            f"a key of [sky] that has its default counts as unset, so the source or the observation gave "
            f"{', '.join(replaced)}. To insist on a default, change its last digit, as in mjd = 57854.000001",
            UserWarning,
        )
