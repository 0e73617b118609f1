package command

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"strings"
	"syscall"
)

// account is whom a command runs as.
type account struct {
	uid, gid   int
	groups     []int
	name, home string
}

// findAccount takes USER or USER:GROUP. A number needs no entry in /etc/passwd.
func findAccount(spec string) (*account, error) {
	name, group, hasGroup := strings.Cut(spec, ":")
	found, err := user.Lookup(name)
	if _, numeric := parseID(name); err != nil && numeric {
		if found, err = user.LookupId(name); err != nil {
			found, err = &user.User{Uid: name, Gid: name, Username: name, HomeDir: "/"}, nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("there is no user %q in /etc/passwd", name)
	}
	a := &account{name: found.Username, home: found.HomeDir}
	groups, _ := found.GroupIds()
	if hasGroup {
		if g, err := user.LookupGroup(group); err == nil {
			group = g.Gid
		}
		found.Gid, groups = group, nil
	}
	var userOK, groupOK bool
	a.uid, userOK = parseID(found.Uid)
	if a.gid, groupOK = parseID(found.Gid); !userOK || !groupOK {
		return nil, fmt.Errorf("there is no group %q in /etc/group", found.Gid)
	}
	for _, text := range groups {
		if id, ok := parseID(text); ok {
			a.groups = append(a.groups, id)
		}
	}
	return a, nil
}

// parseID refuses the largest number, which tells the kernel to change nothing.
func parseID(text string) (int, bool) {
	id, err := strconv.ParseUint(text, 10, 32)
	return int(id), err == nil && id != 1<<32-1
}

// become gives up root for good.
func (a *account) become() error {
	// The calls run in this order, and the user goes last because the others need root.
	err := errors.Join(syscall.Setgroups(a.groups), syscall.Setgid(a.gid), syscall.Setuid(a.uid),
		os.Setenv("HOME", a.home), os.Setenv("USER", a.name), os.Setenv("LOGNAME", a.name))
	if err != nil {
		return fmt.Errorf("become %s: %w", a.name, err)
	}
	return nil
}
