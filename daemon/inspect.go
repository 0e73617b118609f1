package daemon

import (
	"net/http"

	"shunt/daemon/admin"
)

// addInspection adds the admin routes that show what the daemon steers, and why.
func (d *daemon) addInspection() {
	d.admin.Handle("GET "+admin.WorkloadsPath, admin.JSON(func(*http.Request) ([]admin.Workload, error) { return d.registry.List(), nil }))
}
