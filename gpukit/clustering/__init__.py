"""Ways to group and to draw items that several methods share. Labels count from 1."""

from gpukit.clustering.hierarchy import Tree, c_index
from gpukit.clustering.partition import by_appearance, kmeans, nearest
from gpukit.clustering.scaling import mds

__all__ = ["Tree", "by_appearance", "c_index", "kmeans", "mds", "nearest"]
