#!/bin/sh
# Starts a worker as a Job: submit-job.sh IMAGE. The nodes' image needs kubectl added.
# Its token is good at this node only, for this class, and until the worker ends.
set -eu
kubectl create -f - <<EOF
apiVersion: batch/v1
kind: Job
metadata: {generateName: trunkline-worker-}
spec:
  backoffLimit: 0
  ttlSecondsAfterFinished: 600
  template:
    spec:
      restartPolicy: Never
      enableServiceLinks: false
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: "$1"
          env:
            - {name: TRUNKLINE_SERVER, value: "$TRUNKLINE_NODE.trunkline-nodes:7400"}
            - {name: TRUNKLINE_CLASS, value: "$TRUNKLINE_CLASS"}
            - {name: TRUNKLINE_TOKEN, value: "$TRUNKLINE_TOKEN"}
            - name: TRUNKLINE_CA
              value: |
$(trunkline ca --key "${CLUSTER_KEY:-/etc/trunkline/cluster.key}" | sed 's/^/                /')
EOF
