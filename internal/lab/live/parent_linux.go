package live

import "syscall"

// dieWithParent leaves no nodes behind if the simulator itself is killed.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
