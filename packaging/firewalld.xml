<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>udptund</short>
  <description>Tunnels over UDP over IPv6, on their default port.</description>
  <port protocol="udp" port="6081"/>
</service>
