# The sidecar in Synapse's pod. Synapse should listen on 127.0.0.1:8008 only, so that nothing goes
# round. This needs your own image of the Dockerfile, a claim `synapse-data`, and a secret
# `astrocyte` with the keys `token` and `store-url`. The store must be PostgreSQL, since the
# sidecar has no claim of its own.
apiVersion: v1
kind: ConfigMap
metadata:
  name: astrocyte
data:
  astrocyte.toml: |
    [homeserver]
    url = "http://127.0.0.1:8008"
    admin_token_env = "ASTROCYTE_TOKEN"

    [[listen]]
    address = "0.0.0.0:8080"
    # The network of your ingress controller's pods.
    trusted_proxies = ["10.0.0.0/8"]
    synapse_admin = false

    [internal]
    address = "0.0.0.0:9090"

    [store]
    url_env = "ASTROCYTE_STORE"

    [log]
    format = "json"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: synapse
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels: { app: synapse }
  template:
    metadata:
      labels: { app: synapse }
    spec:
      containers:
        - name: synapse
          image: matrixdotorg/synapse:v1.163.2
          volumeMounts:
            - { name: data, mountPath: /data }
        - name: astrocyte
          image: astrocyte:0.1.0
          env:
            # Unlike an argument, this also holds for commands such as `astrocyte doctor`.
            - { name: ASTROCYTE_CONFIG, value: /etc/astrocyte/astrocyte.toml }
            - name: ASTROCYTE_TOKEN
              valueFrom:
                secretKeyRef: { name: astrocyte, key: token }
            - name: ASTROCYTE_STORE
              valueFrom:
                secretKeyRef: { name: astrocyte, key: store-url }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: internal, containerPort: 9090 }
          livenessProbe:
            httpGet: { path: /healthz, port: internal }
          readinessProbe:
            httpGet: { path: /readyz, port: internal }
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: config, mountPath: /etc/astrocyte, readOnly: true }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: synapse-data }
        - name: config
          configMap: { name: astrocyte }
---
apiVersion: v1
kind: Service
metadata:
  name: synapse
spec:
  selector: { app: synapse }
  ports:
    - { name: http, port: 8080, targetPort: http }
