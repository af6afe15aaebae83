apiVersion: batch/v1
kind: Job
metadata:
  name: cocoa-server
spec:
  backoffLimit: 6
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      # Bad input; or stopped short, with the best model saved.
      - action: FailJob
        onExitCodes: {operator: In, values: [2, 3]}
  template: {} # From the base.
---
apiVersion: batch/v1
kind: Job
metadata:
  name: cocoa-worker
spec:
  completionMode: Indexed
  completions: 0 # From settings.env.
  parallelism: 0 # The same.
  backoffLimit: 20
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      # Bad input.
      - action: FailJob
        onExitCodes: {operator: In, values: [2]}
  template: {} # From the base.
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: cocoa-server-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
