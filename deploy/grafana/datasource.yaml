apiVersion: 1
datasources:
  - name: heatclamp
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    jsonData:
      dbName: heat
