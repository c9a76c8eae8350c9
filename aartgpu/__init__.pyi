# The public interface. __init__.py reads this list, and loads each name at its first use.

from . import plot as plot
from ._core.errors import (
    AccuracyWarning as AccuracyWarning,
    BackendError as BackendError,
    BackendWarning as BackendWarning,
    ConvergenceError as ConvergenceError,
    Error as Error,
    FileError as FileError,
    InputError as InputError,
    ResourceError as ResourceError,
    RingFitError as RingFitError,
)
from ._film.camera_path import Keyframe as Keyframe
from ._film.film import Film as Film
from ._film.look import Look as Look
from ._film.movie_video import write_video as write_video
from ._fluid.base_flow import BaseFlow as BaseFlow
from ._fluid.flows import BoostedFlow as BoostedFlow, CustomFlow as CustomFlow, Flow as Flow, FlowLike as FlowLike
from ._fluid.magnetic import FluidField as FluidField
from ._fluid.photons import Photon as Photon
from ._geodesics.critical_curve import (
    CriticalExponents as CriticalExponents,
    critical_curve as critical_curve,
    critical_exponents as critical_exponents,
)
from ._geodesics.lensing_bands import apparent_horizon as apparent_horizon, band_edges as band_edges
from ._geodesics.trace import Rays as Rays, count_crossings as count_crossings, trace as trace
from ._geodesics.view import View as View
from ._imaging.camera import Camera as Camera, Convergence as Convergence, check_convergence as check_convergence
from ._imaging.image import Image as Image
from ._imaging.movie import Movie as Movie, add_noise as add_noise
from ._imaging.scaling import scale_to_flux as scale_to_flux
from ._inference.best_fit import BestFit as BestFit, best_fit as best_fit
from ._inference.dual_cone import DualConeModel as DualConeModel
from ._inference.likelihood import Likelihood as Likelihood
from ._inference.model import Model as Model, Parameter as Parameter
from ._inference.posterior import Posterior as Posterior, sample_posterior as sample_posterior
from ._io.cameras import read_camera as read_camera, write_camera as write_camera
from ._io.fields import read_field as read_field, write_field as write_field, write_inoisy as write_inoisy
from ._io.fits import write_fits as write_fits
from ._io.inference import Inference as Inference, read_inference as read_inference
from ._io.inoisy import read_inoisy as read_inoisy
from ._io.observation_tables import read_observation as read_observation, read_stations as read_stations
from ._io.results import Result as Result, read_result as read_result
from ._io.tables import read_profile as read_profile
from ._io.uvfits import read_uvfits as read_uvfits
from ._io.uvfits_writer import write_uvfits as write_uvfits
from ._matern.disk import FluctuatingDisk as FluctuatingDisk
from ._matern.field import Field as Field
from ._matern.generate import matern_field as matern_field
from ._matern.tensor import Correlations as Correlations
from ._pipeline.field import build_field as build_field
from ._pipeline.infer import infer as infer
from ._pipeline.render import render as render
from ._pipeline.run import run as run
from ._pipeline.survey import SurveyCase as SurveyCase, survey as survey
from ._ring.circlipse import Circlipse as Circlipse
from ._ring.fit import RingFit as RingFit, fit_ring as fit_ring
from ._ring.observed import ObservedRing as ObservedRing, fit_observed_ring as fit_observed_ring
from ._sources.base import CustomSource as CustomSource, Source as Source, SourceLike as SourceLike
from ._sources.gridded import GriddedSource as GriddedSource
from ._sources.hot_spot import HotSpot as HotSpot
from ._sources.profiles import (
    DoublePowerLaw as DoublePowerLaw,
    JohnsonSU as JohnsonSU,
    PowerLaw as PowerLaw,
    TabulatedProfile as TabulatedProfile,
)
from ._transfer.polarization import (
    Polarization as Polarization,
    PolarizedRays as PolarizedRays,
    evpa as evpa,
    polarize_rays as polarize_rays,
)
from ._transfer.power_law import PowerLawSynchrotron as PowerLawSynchrotron
from ._transfer.thermal import ThermalSynchrotron as ThermalSynchrotron
from ._version import __version__ as __version__
from ._vlbi.closures import Closures as Closures
from ._vlbi.observation import Observation as Observation
from ._vlbi.scattering import scattering_kernel as scattering_kernel
from ._vlbi.schedule import Schedule as Schedule, coverage as coverage
from ._vlbi.simulate import ChiSquare as ChiSquare, chi_square as chi_square, observe as observe
from ._vlbi.sky import Sky as Sky, theta_g as theta_g
from ._vlbi.stations import Orbit as Orbit, Station as Station, named_array as named_array
