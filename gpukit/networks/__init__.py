"""Which channels drive the others, and the states of a task (Newman 2016)."""

from gpukit.networks.causality import event_related_causality, sddtf
from gpukit.networks.centralities import centrality, centrality_entropy, cluster_pagerank, pagerank
from gpukit.networks.communities import spike_communities
from gpukit.networks.contrasts import against_baseline, compare_conditions
from gpukit.networks.dbn import graph_of, time_varying_network
from gpukit.networks.online import OnlineNetwork, RunningMap
from gpukit.networks.power import band_power, zscore
from gpukit.networks.simulation import four_node_study, four_nodes
from gpukit.networks.states import hidden_states, match_states, task_states

__all__ = [
    "OnlineNetwork",
    "RunningMap",
    "against_baseline",
    "band_power",
    "centrality",
    "centrality_entropy",
    "cluster_pagerank",
    "compare_conditions",
    "event_related_causality",
    "four_node_study",
    "four_nodes",
    "graph_of",
    "hidden_states",
    "match_states",
    "pagerank",
    "sddtf",
    "spike_communities",
    "task_states",
    "time_varying_network",
    "zscore",
]
