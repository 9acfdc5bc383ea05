"""All measurements of speed and memory.

python -m benchmarks.speed [part ...]
"""

import warnings

from benchmarks import cluster, floor, peers, scaling
from benchmarks.tools import run

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(
        floor.beside_the_floor,
        floor.on_two_threads,
        peers.sorted_panel,
        peers.shuffled_panel,
        peers.quasi_least_squares,
        peers.small_search,
        peers.long_clusters,
        peers.many_patterns,
        scaling.ten_times,
        scaling.ten_million_rows,
        cluster.within_memory,
        cluster.beyond_memory,
    )
