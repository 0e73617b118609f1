# The catalog: two instances, which workloads reach at the virtual address.
services {
  name    = "web"
  id      = "web-v1"
  address = "127.0.0.1"
  port    = 8081
  meta    = { version = "v1" }
  tagged_addresses {
    virtual = { address = "10.96.0.10", port = 80 }
  }
}

services {
  name    = "web"
  id      = "web-v2"
  address = "127.0.0.1"
  port    = 8082
  meta    = { version = "v2" }
  tagged_addresses {
    virtual = { address = "10.96.0.10", port = 80 }
  }
}
