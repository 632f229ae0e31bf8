#!/bin/sh
# Runs vllm-router (pip install vllm-router==0.1.17) in front of tokenloom replicas. Arguments go to the router:
#   deploy/router.sh --worker-urls http://127.0.0.1:8081 http://127.0.0.1:8082
#
# The router tries a request 5 times, and by default gives up on a replica after 10 failures: prefix routing would send
# every try to the same dead replica. With 2, the third try goes elsewhere.
# Its default gap in load before it leaves the cached replica, 64 requests, suits a GPU; a CPU is busy far sooner.
exec vllm-router \
  --policy cache_aware \
  --balance-abs-threshold 8 \
  --cb-failure-threshold 2 \
  --cb-timeout-duration-secs 10 \
  --health-check-interval-secs 5 \
  --worker-startup-check-interval 1 \
  "$@"
