package explain

import "github.com/udptund/udptund/internal/health"

// DeviceDown warns that the named device has been set down.
func DeviceDown(name string) health.Fault {
	return health.Fault{Kind: health.Device, Detail: "The device has been set down. Run `ip link set " + name + " up`."}
}

// DeviceFault warns that a change to the device has failed.
func DeviceFault(err error) health.Fault {
	return health.Fault{Kind: health.Device, Cause: err.Error(), Detail: "The device is not as configured: " + err.Error() + "."}
}

// PortFault warns that a port cannot be set up.
func PortFault(err error) health.Fault {
	return health.Fault{Kind: health.Port, Detail: err.Error() + ". It is tried again every second."}
}
