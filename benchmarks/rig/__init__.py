"""The rig is what a workload runs on: instances and their data, the programs of each side, and meters."""
