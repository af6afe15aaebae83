apiVersion: v1
kind: PodTemplate
metadata:
  name: cocoa-server
template:
  metadata:
    labels:
      app.kubernetes.io/component: server
  spec:
    containers:
      - name: cocoa
        command: [tini, --, cocoa-server]
        args:
          - --fixed-workers
          - --listen=0.0.0.0:7070
          - --health=0.0.0.0:7071
          - --http=0.0.0.0:8080
          - --tls-cert=/secrets/tls.crt
          - --tls-key=/secrets/tls.key
          - --worker-token-file=/secrets/worker.token
          - --submit-token-file=/secrets/submit.token
          - --read-token-file=/secrets/read.token
        ports:
          - {name: grpc, containerPort: 7070}
          - {name: health, containerPort: 7071}
          - {name: https, containerPort: 8080}
        readinessProbe:
          grpc: {port: 7071}
          periodSeconds: 5
          timeoutSeconds: 10
    volumes:
      - name: secrets
        projected:
          defaultMode: 288 # 0440
          sources:
            - secret: {name: cocoa-tls}
            - secret: {name: cocoa-tokens}
