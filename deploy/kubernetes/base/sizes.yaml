# The requests for CPU let a server and three workers start on a small node. On a cluster that others
# keep busy, raise them to the limits. Each daemon plans by its memory limit, so it requests all of that.
apiVersion: v1
kind: PodTemplate
metadata:
  name: cocoa-server
template:
  spec:
    containers:
      - name: cocoa
        resources:
          requests: {cpu: 250m, memory: 2Gi}
          limits: {cpu: "2", memory: 2Gi}
---
apiVersion: v1
kind: PodTemplate
metadata:
  name: cocoa-worker
template:
  spec:
    containers:
      - name: cocoa
        resources:
          requests: {cpu: 250m, memory: 4Gi}
          limits: {cpu: "2", memory: 4Gi}
