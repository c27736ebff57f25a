"""The selection methods."""

from tpcm.methods._gcm import GCM
from tpcm.methods._hrt import HRT
from tpcm.methods._knockoffs import Knockoffs
from tpcm.methods._pcm import PCM
from tpcm.methods._tower_gcm import TowerGCM
from tpcm.methods._tower_omnibus import TowerOmnibus
from tpcm.methods._tower_pcm import TowerPCM, tower_means, tower_test

__all__ = [
    "GCM",
    "HRT",
    "PCM",
    "Knockoffs",
    "TowerGCM",
    "TowerOmnibus",
    "TowerPCM",
    "tower_means",
    "tower_test",
]
