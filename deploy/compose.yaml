# InfluxDB and Grafana on this machine, for trying heatclamp: docker compose -f deploy/compose.yaml up
# Neither asks for a login, so both listen on loopback only. The site file needs url = "http://127.0.0.1:8086" and
# bucket = "heat". The dashboard is at http://127.0.0.1:3000.
services:
  influxdb:
    image: influxdb:1.8
    environment:
      INFLUXDB_DB: heat
      INFLUXDB_REPORTING_DISABLED: "true"
    ports: ["127.0.0.1:8086:8086"]
    volumes: ["influxdb:/var/lib/influxdb"]
  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboard.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/dashboard.json:/etc/grafana/dashboard.json:ro
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/heatclamp.yaml:ro
volumes:
  influxdb:
