apiVersion: v1
kind: PodTemplate
metadata:
  name: cocoa-worker
template:
  metadata:
    labels:
      app.kubernetes.io/component: worker
  spec:
    containers:
      - name: cocoa
        command: [tini, --, cocoa-worker]
        args:
          - --split=$(COCOA_WORKERS)
          - --server=cocoa-server:7070
          - --health=0.0.0.0:7071
          - --tls-ca=/secrets/ca.crt
          - --token-file=/secrets/worker.token
        env:
          - name: COCOA_THREADS
            valueFrom:
              resourceFieldRef: {resource: limits.cpu}
        ports:
          - {name: health, containerPort: 7071}
        # Ready while it is joined. A ranked worker loads its data first.
        readinessProbe:
          grpc: {port: 7071, service: ready}
          periodSeconds: 5
          timeoutSeconds: 10
    volumes:
      - name: secrets
        projected:
          defaultMode: 288 # 0440
          sources:
            - secret:
                name: cocoa-tls
                items: [{key: ca.crt, path: ca.crt}]
            - secret:
                name: cocoa-tokens
                items: [{key: worker.token, path: worker.token}]
