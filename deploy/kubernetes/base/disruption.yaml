# A job pauses for each pod that moves, so they move one at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cocoa
spec:
  # One for each worker: all the pods but one. A Job's pods cannot have maxUnavailable.
  minAvailable: 0
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: cocoa-ps
