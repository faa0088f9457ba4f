package explain

import "github.com/udptund/udptund/internal/datapath/warning"

// DeviceDown warns that the named device has been set down.
func DeviceDown(name string) warning.Warning {
	return warning.Warning{Kind: "device", Detail: "The device has been set down. Run `ip link set " + name + " up`."}
}

// DeviceFault warns that a change to the device has failed.
func DeviceFault(err error) warning.Warning {
	return warning.Warning{Kind: "device", Detail: "The device is not as configured: " + err.Error() + "."}
}

// PortFault warns that a port cannot be set up.
func PortFault(err error) warning.Warning {
	return warning.Warning{Kind: "port", Detail: err.Error() + ". It is tried again every second."}
}
