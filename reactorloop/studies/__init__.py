"""What is built on single runs: reports, comparisons, sweeps and replays."""
