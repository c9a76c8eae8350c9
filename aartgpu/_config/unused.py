"""Which keys of a configuration a verb does not use. A setting takes effect or is reported, and is never ignored."""

import os
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple, TypeAlias

from .._core.errors import warn
from .._core.schema import TABLES, Config, SourceKeys, VideoKeys
from .._vlbi.known_sources import SGR_A, known_source
from .load import Settings, is_preset, read_settings, resolve
from .sources import SOURCES, THERMAL, needs_field

# What is made from a configuration. A film has rays of its own, whereas a "video" is seen through the run's camera.
Product: TypeAlias = Literal["run", "film", "video", "field", "inoisy", "figures", "fits", "aart"]


class Unused(NamedTuple):
    """Keys without effect, as patterns such as "field.*" parted by spaces. One that starts with ! is an exception."""

    patterns: str
    because: str

    def covers(self, key: str) -> bool:
        patterns = self.patterns.split()
        if any(fnmatchcase(key, each[1:]) for each in patterns if each.startswith("!")):
            return False
        return any(fnmatchcase(key, each) for each in patterns)


def _in_a_source(number: int, keys: SourceKeys) -> Iterator[Unused]:
    def own(names: str, because: str) -> Unused:
        return Unused(" ".join(f"source.{number}.{name}" for name in names.split()), because)

    if keys.get("profile"):
        yield own("mu width gamma cutoff steepness", "source.profile takes the place of the Johnson SU keys")
    if keys.get("cutoff") is False:
        yield own("steepness", "the source has no cutoff")
    if keys["kind"] != "inoisy" and not needs_field(keys):
        yield own("interpolation standardise", "the source has no sigma")
    if keys["kind"] == THERMAL and keys["flux"] is None:
        yield own("flux_frequency", "source.flux is not set")


def _in_the_light(config: Config) -> Iterator[Unused]:
    """Give the keys that other keys make idle, whatever is made."""
    sources = config["source"]
    if not any(map(needs_field, sources)):
        yield Unused("field.*", 'no source is of kind "matern" or has a sigma')
    if config["field"]["path"] is not None:
        yield Unused("field.* !field.path", "field.path gives the field")
    for number, keys in enumerate(sources):
        yield from _in_a_source(number, keys)
    if all("field" in keys for keys in sources):
        yield Unused("render.zeta render.redshift_power", "a synchrotron source has its own redshift and path length")
    if sources[0]["kind"] == THERMAL:
        yield Unused("sky.flux", "a plasma shines in janskys of its own: set source.flux")
    if config["camera"]["spacing"] is not None:
        yield Unused("camera.max_baseline camera.tolerance", "camera.spacing gives Cartesian grids")


def _in_a_video(keys: VideoKeys, frames: int, suffix: str) -> Iterator[Unused]:
    if keys["stretch"] == "power":
        yield Unused("video.dynamic_range", 'video.stretch is "power"')
    else:
        yield Unused("video.gamma", 'video.stretch is not "power"')
    if keys["peak"] is not None:
        yield Unused("video.percentile", "video.peak gives the top of the scale")
    if keys["color_by"] != "intensity":
        yield Unused("video.colormap", "video.color_by gives the hues")
    if not (_shows(keys, "time") or _shows(keys, "scale")):
        yield Unused("video.units", 'video.overlays has neither "time" nor "scale"')
    if frames == 1 and not any(each.get("at") == 0 for each in _listed(keys["keyframes"])):
        yield Unused("video.keyframes", "the film has one frame, which is at 0")
    if suffix != ".mp4":
        yield Unused("video.codec", "the file is not an MP4")
    if suffix == ".png":
        yield Unused("video.fps", "the frames are separate files")
    if suffix != f".{keys['format']}":
        yield Unused("video.format", f"the file's name ends in {suffix}")


def _shows(keys: VideoKeys, overlay: str) -> bool:
    overlays = keys["overlays"]
    return overlay in overlays if isinstance(overlays, list) else overlay == overlays


def _listed(keyframes: object) -> list[dict[str, object]]:
    return [each for each in (keyframes if isinstance(keyframes, list) else [keyframes]) if isinstance(each, dict)]


def _counts_layers(config: Config) -> bool:
    """Tell whether the length of camera.spacing gives the number of layers."""
    return isinstance(config["camera"]["spacing"], list) and config["camera"]["layers"] is None


def _is_sgr_a(config: Config) -> bool:
    """Tell whether the source's name or place brings Sgr A*'s mass and distance with it."""
    sky = config["sky"]
    return known_source(sky["name"], sky["ra"], sky["dec"]) is SGR_A


def _in_a_run(config: Config) -> Iterator[Unused]:
    """The keys of [sky] are stored in the result, for its exports, so they count as used."""
    if (cuts := config["visibility"]) and not cuts["noise"]:
        yield Unused("visibility.seed", "visibility.noise is 0")
    if seen := config["observation"]:
        if seen["stations"] is not None:
            yield Unused("observation.array", "observation.stations gives the array")
        if seen["window"] is None:
            yield Unused("observation.diameter_hint", "observation.window is not set")
        if not (seen["noise"] or seen["gain_error"] or seen["phase_error"]):
            yield Unused("observation.seed", "the observation has neither noise nor errors of gain")
    if video := config["video"]:
        yield from _in_a_video(video, config["movie"]["frames"], f".{video['format']}")


def _in_a_picture(config: Config, is_film: bool, suffix: str) -> Iterator[Unused]:
    """For a film or a video, which shows no visibilities and knows the sky only through its overlays."""
    video = config["video"]
    assert video
    source = config["source"][0]
    is_plasma = source["kind"] == THERMAL
    has_flux = is_plasma and source["flux"] is not None
    on_sky = video["units"] == "sky"
    yield Unused("visibility* ring* convergence* spectrum* observation*", "a film shows the picture alone")
    yield Unused("image.pixels image.frames", "video.pixels gives the size of a film")
    if video["fov"] is not None:
        yield Unused("image.fov", "video.fov gives the width")
    if is_film:
        spacing = "" if has_flux and _counts_layers(config) else "camera.spacing"
        yield Unused(f"{spacing} camera.max_baseline camera.tolerance", "a film fits its rays to its pixels")
    if is_film and not has_flux:
        yield Unused("camera.layers camera.tracer", "a film has exact rays, and takes video.layers")
        if video["fov"] is not None or config["image"]["fov"] is not None:
            yield Unused("camera.fov", "video.fov or image.fov gives the width")
    if not _shows(video, "ticks"):
        yield Unused("polarization*", 'video.overlays lacks "ticks"')
    yield Unused("polarization.fraction", "the longest tick has the same length at any fraction")
    yield Unused("sky.flux sky.position_angle sky.mjd", "a film is not placed on the sky")
    if not (_is_sgr_a(config) and (is_plasma or on_sky)):
        yield Unused("sky.name sky.ra sky.dec", "a film is not placed on the sky")
    if not is_plasma:
        yield Unused("sky.frequency", "only a plasma depends on the frequency")
        has_scale = on_sky and _shows(video, "scale")
        if not has_scale:
            yield Unused("view.theta_g sky.distance", "no overlay has a scale in μas")
        if not (on_sky and _shows(video, "time")) and not (has_scale and config["sky"]["distance"]):
            yield Unused("sky.mass", "no overlay has a time in days")
    yield from _in_a_video(video, config["movie"]["frames"], suffix)


def _in_a_field(config: Config, for_aart: bool) -> Iterator[Unused]:
    used = "!view.spin !flow.* !field.*"
    disks = [number for number, keys in enumerate(config["source"]) if keys["kind"] == "matern"]
    yield Unused("field.keep", "the field is the output")
    if for_aart and disks:
        yield from _in_a_source(disks[0], config["source"][disks[0]])
        yield Unused("source.*.scale source.*.interpolation", "the file holds the disk's own values, on its grid")
        used += f" !source.{disks[0]}.*"
    if config["field"]["path"] is not None:
        yield Unused("field.* flow.* !field.path", "field.path gives the field")
    yield Unused(f"* {used}", "a field depends only on the spin, the flow and [field]")


def _in_an_export(config: Config, for_aart: bool) -> Iterator[Unused]:
    yield Unused("ring* convergence* observation* video* image.frames", "this format does not hold them")
    if not for_aart:
        yield Unused("visibility*", "this format does not hold them")
        return
    yield Unused("image.* spectrum*", "this format does not hold them")
    yield Unused("visibility.by_layer visibility.noise visibility.seed", "this format does not hold them")
    yield Unused("visibility.table visibility.tolerance", "this format does not hold them")
    yield Unused("polarization.fraction polarization.synchrotron", "AART's files hold only the direction")
    plasma = "!sky.frequency" if config["source"][0]["kind"] == THERMAL else ""
    known = "!sky.name !sky.ra !sky.dec" if _is_sgr_a(config) else ""
    yield Unused(f"sky.* !sky.mass !sky.distance {plasma} {known}", "AART's files are not placed on the sky")


def _unused(product: Product, config: Config, suffix: str) -> Iterator[Unused]:
    if product in ("field", "inoisy"):
        yield from _in_a_field(config, product == "inoisy")
        return
    if product == "figures":
        used = "!view.spin !view.inclination !flow.* !camera.layers !camera.cones !camera.fov !image.fov !movie.start"
        if _counts_layers(config):
            used += " !camera.spacing"
        if config["source"][0]["kind"] == THERMAL:
            used += " !view.theta_g !sky.frequency !sky.mass !sky.distance"
        yield Unused(f"* {used} !source.* !field.*", "the lensing figures do not show them")
    elif product == "run":
        yield from _in_a_run(config)
    elif product in ("film", "video"):
        yield from _in_a_picture(config, product == "film", suffix)
    else:
        yield from _in_an_export(config, product == "aart")
    if product in ("figures", "fits", "aart", "video"):
        yield Unused("field.keep", "only a run or a render keeps its field")
    yield from _in_the_light(config)


def _changed_keys(config: Config, baseline: Config) -> Iterator[str]:
    """Give the keys that differ from the baseline. A table that was merely switched on is given by its name."""
    tables: Mapping[str, object] = config
    usual: Mapping[str, object] = baseline
    for name, keys in TABLES.items():
        table = tables[name]
        before = usual[name]
        if isinstance(table, dict):
            values = before if isinstance(before, dict) else {key: each.default for key, each in keys.items()}
            changed = [f"{name}.{key}" for key in table if table[key] != values[key] and table[key] != "source"]
            yield from changed or ([] if before else [name])
    for number, source in enumerate(config["source"]):
        same = [each for each in baseline["source"][number : number + 1] if each["kind"] == source["kind"]]
        values = same[0] if same else {key: each.default for key, each in SOURCES[str(source["kind"])].items()}
        yield from (f"source.{number}.{key}" for key in source if key != "kind" and source[key] != values[key])


def used_keys(keys: Iterable[str], product: Product, config: Config, suffix: str = "") -> list[str]:
    """Keep those of the dotted keys that bear on the product."""
    rules = list(_unused(product, config, suffix))
    return [key for key in keys if not any(rule.covers(key) for rule in rules)]


def default_config_of(given: object) -> Config:
    """Give the configuration that the user did not choose: a preset's own, or else the defaults."""
    if isinstance(given, str | os.PathLike) and is_preset(given):
        return resolve(read_settings(given))
    return resolve({})


def no_effect_message(keys: Iterable[str], because: str) -> str:
    names = [key if "." in key else f"[{key}]" for key in keys]
    return f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} no effect, because {because}"


def unused_settings(product: Product, config: Config, baseline: Config, suffix: str = "") -> list[str]:
    """Say which of the user's keys will not bear on the product, and why. `suffix` is that of a film's file."""
    rules = list(_unused(product, config, suffix))
    by_reason: dict[str, list[str]] = {}
    for key in _changed_keys(config, baseline):
        because = next((rule.because for rule in rules if rule.covers(key)), None)
        if because:
            shown = key.replace("source.0.", "source.") if len(config["source"]) == 1 else key
            by_reason.setdefault(because, []).append(shown)
    return [no_effect_message(keys, because) for because, keys in by_reason.items()]


def warn_of_unused(product: Product, config: Config, baseline: Config, suffix: str = "") -> None:
    if messages := unused_settings(product, config, baseline, suffix):
        warn("; ".join(messages), UserWarning)


def warn_of_replaced_defaults(settings: Settings, completed: Config) -> None:
    """Report the keys of [sky] that were typed at their defaults, and so were filled in as if they were unset."""
    used: Mapping[str, object] = completed["sky"]
    typed = {name: value for name, value in settings.get("sky", {}).items() if isinstance(value, float | int | str)}
    replaced = [
        f"sky.{name} = {used[name]}"
        for name, value in typed.items()
        if value == TABLES["sky"][name].default and used[name] != value
    ]
    if replaced:
        warn(
            f"a key of [sky] that has its default counts as unset, so the source or the observation gave "
            f"{', '.join(replaced)}. To insist on a default, change its last digit, as in mjd = 57854.000001",
            UserWarning,
        )
