# Lets the nodes start workers as Jobs, through submit-job.sh. Whoever may edit the class table can
# then run any pod in this namespace; if you have no such class, remove the binding.
apiVersion: v1
kind: ServiceAccount
metadata: {name: trunkline}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: trunkline-workers}
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: trunkline-workers}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: trunkline-workers}
subjects: [{kind: ServiceAccount, name: trunkline}]
