apiVersion: v1
kind: PodTemplate
metadata:
  name: any
  annotations:
    config.kubernetes.io/local-config: "true"
template:
  metadata:
    labels:
      app.kubernetes.io/name: cocoa-ps
  spec:
    # A Service's variables, such as COCOA_SERVER_PORT, could pass for our settings.
    enableServiceLinks: false
    automountServiceAccountToken: false
    terminationGracePeriodSeconds: 60
    securityContext:
      runAsNonRoot: true
      runAsUser: 10001
      runAsGroup: 10001
      fsGroup: 10001
      seccompProfile: {type: RuntimeDefault}
    containers:
      - name: cocoa
        image: cocoa-ps:0.2.0
        # So that `kubectl describe pod` says why it failed.
        terminationMessagePolicy: FallbackToLogsOnError
        envFrom:
          - configMapRef: {name: cocoa-settings}
          # Yours to create, if the store needs it: AWS_ACCESS_KEY_ID and the like.
          - secretRef: {name: cocoa-storage, optional: true}
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
        # Probes cannot speak TLS, so they have a port of their own.
        startupProbe:
          grpc: {port: 7071}
          periodSeconds: 2
          failureThreshold: 150
        livenessProbe:
          grpc: {port: 7071}
          timeoutSeconds: 10
          failureThreshold: 12
        volumeMounts:
          - {name: state, mountPath: /state}
          - {name: tmp, mountPath: /tmp}
          - {name: secrets, mountPath: /secrets, readOnly: true}
    volumes:
      - name: tmp
        emptyDir: {}
