apiVersion: v2
name: roshi
description: An index of timestamped events on Redis
version: 0.2.0
kubeVersion: ">=1.27.0-0"
