[udptund]
title=udptund
description=Tunnels over UDP over IPv6, on their default port.
ports=6081/udp
