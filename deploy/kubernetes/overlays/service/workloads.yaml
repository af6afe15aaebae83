apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cocoa-server
spec:
  serviceName: cocoa-pods
  replicas: 1
  podManagementPolicy: Parallel
  # Some releases of Kubernetes never roll out the mend for a pod that cannot become ready.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels:
      app.kubernetes.io/name: cocoa-ps
      app.kubernetes.io/component: server
  template: {} # From the base.
  # A claim that stayed would give its checkpoints to the next deployment.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cocoa-worker
spec:
  serviceName: cocoa-pods
  replicas: 0 # From settings.env.
  podManagementPolicy: Parallel
  # A rolling update waits for each new pod to be ready. One with other files, or another --split,
  # is refused for as long as the old ones are there. So delete them all at once.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels:
      app.kubernetes.io/name: cocoa-ps
      app.kubernetes.io/component: worker
  template: {} # From the base.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: cocoa-pods
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: cocoa-ps
