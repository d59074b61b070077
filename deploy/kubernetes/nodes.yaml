# Gives each node a name, by which the others reach it before it is ready.
apiVersion: v1
kind: Service
metadata: {name: trunkline-nodes}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: trunkline}
  ports: [{name: trunks, port: 7500}]
---
# For clients: any node that is ready.
apiVersion: v1
kind: Service
metadata: {name: trunkline}
spec:
  selector: {app.kubernetes.io/name: trunkline}
  ports: [{name: grpc, port: 7400}, {name: https, port: 7480}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: trunkline}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app.kubernetes.io/name: trunkline}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: trunkline}
spec:
  serviceName: trunkline-nodes
  replicas: 3
  # The first founds the cluster only when the others say that they have none.
  podManagementPolicy: Parallel
  selector: {matchLabels: {app.kubernetes.io/name: trunkline}}
  template:
    metadata: {labels: {app.kubernetes.io/name: trunkline}}
    spec:
      serviceAccountName: trunkline
      # The pod's first process then reaps orphans.
      shareProcessNamespace: true
      # Kubernetes would set TRUNKLINE_PORT and the like.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        fsGroup: 7400
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app.kubernetes.io/name: trunkline}}
      containers:
        - name: node
          image: trunkline
          command: [sh, -c, 'exec trunkline node $([ "$TRUNKLINE_NAME" = trunkline-0 ] && echo --bootstrap)']
          env:
            - {name: TRUNKLINE_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: TRUNKLINE_NAD, value: "0.0.0.0:7500"}
            - {name: TRUNKLINE_ADVERTISE, value: "$(TRUNKLINE_NAME).trunkline-nodes:7500"}
            - name: TRUNKLINE_JOIN
              value: trunkline-0.trunkline-nodes:7500,trunkline-1.trunkline-nodes:7500,trunkline-2.trunkline-nodes:7500
            - {name: TRUNKLINE_LOG_FORMAT, value: json}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: https, containerPort: 7480}
            - {name: trunks, containerPort: 7500}
          readinessProbe: {httpGet: {path: /readyz, port: https, scheme: HTTPS}, periodSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}, periodSeconds: 10, timeoutSeconds: 5}
          # A repair of damaged logs waits for the other nodes.
          startupProbe: {httpGet: {path: /healthz, port: https, scheme: HTTPS}, periodSeconds: 2, failureThreshold: 300}
          resources: {requests: {cpu: 250m, memory: 512Mi}, limits: {memory: 1Gi}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/trunkline}
            - {name: key, mountPath: /etc/trunkline, readOnly: true}
            - {name: batch, mountPath: /opt/batch, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: key, secret: {secretName: trunkline-key, defaultMode: 0440}}
        - {name: batch, configMap: {name: trunkline-batch}}
        - {name: scratch, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
