from tpcm.data._checks import TowerWarning as TowerWarning
from tpcm.data._groups import groups_by_distance as groups_by_distance
from tpcm.data._groups import groups_by_ld as groups_by_ld
from tpcm.inference import Diagnostics as Diagnostics
from tpcm.inference import Result as Result
from tpcm.learners import AdditiveSplines as AdditiveSplines
from tpcm.methods import GCM as GCM
from tpcm.methods import HRT as HRT
from tpcm.methods import PCM as PCM
from tpcm.methods import Knockoffs as Knockoffs
from tpcm.methods import TowerGCM as TowerGCM
from tpcm.methods import TowerOmnibus as TowerOmnibus
from tpcm.methods import TowerPCM as TowerPCM
from tpcm.methods import tower_means as tower_means
from tpcm.methods import tower_test as tower_test
from tpcm.models import DiscreteHMM as DiscreteHMM
from tpcm.models import Gaussian as Gaussian
from tpcm.models import GaussianCopula as GaussianCopula
from tpcm.models import GenotypeHMM as GenotypeHMM
from tpcm.models import HaplotypeHMM as HaplotypeHMM
from tpcm.models import load_model as load_model
from tpcm.models import save_model as save_model
from tpcm.reporting import report as report
from tpcm.runtime._config import get_cmake_dir as get_cmake_dir
from tpcm.runtime._config import get_include as get_include
from tpcm.runtime._config import show_config as show_config

from . import datasets as datasets
from . import gwas as gwas
from . import plots as plots

__version__: str
