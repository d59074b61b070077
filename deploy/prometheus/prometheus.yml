# Scrapes the three nodes of `trunkline dev`.
global:
  scrape_interval: 10s
  evaluation_interval: 10s
rule_files: [rules.yml]
scrape_configs:
  - job_name: trunkline
    static_configs:
      - targets: ["127.0.0.1:7480", "127.0.0.1:7481", "127.0.0.1:7482"]
    # Beyond loopback, a node speaks TLS and wants the token of a user who may observe:
    #   trunkline ca > trunkline-ca.pem
    #   trunkline user add prometheus --observe
    #   trunkline user token prometheus > trunkline.token
    # scheme: https
    # tls_config: {ca_file: trunkline-ca.pem}
    # authorization: {credentials_file: trunkline.token}
