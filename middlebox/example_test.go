package middlebox_test

import (
	"fmt"
	"log"

	"github.com/udptund/udptund/middlebox"
)

// Forward zero checksums to Geneve's port and to one range, and see what has been dropped.
func Example() {
	if err := middlebox.Apply([]middlebox.PortRange{{First: 6081, Last: 6081}, {First: 7000, Last: 7009}}); err != nil {
		log.Fatal(err)
	}
	status, err := middlebox.Read()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(status.Ports, status.ZeroDropped.Packets)
}

// A faulty list is refused before the rules in force are touched.
func ExampleApply_faultyList() {
	fmt.Println(middlebox.Apply([]middlebox.PortRange{{First: 7009, Last: 7000}}))
	// Output: 7009-7000 is not a port range; ports run from 1 to 65535, and a range from low to high
}
