# A request that no route matches goes on to the splitter.
Kind = "service-router"
Name = "web"
Routes = [
  {
    Match {
      HTTP {
        Header = [{ Name = "x-canary", Exact = "yes" }]
      }
    }
    Destination {
      ServiceSubset = "v2"
    }
  },
]
