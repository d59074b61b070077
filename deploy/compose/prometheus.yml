global: {scrape_interval: 10s, evaluation_interval: 10s}
rule_files: [rules.yml]
scrape_configs:
  - job_name: trunkline
    scheme: https
    tls_config: {ca_file: /observer/ca.pem}
    authorization: {credentials_file: /observer/token}
    static_configs:
      - targets: ["n1:7480", "n2:7480", "n3:7480"]
