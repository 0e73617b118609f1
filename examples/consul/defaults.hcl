# Routers and splitters need a service that speaks HTTP.
Kind     = "service-defaults"
Name     = "web"
Protocol = "http"
