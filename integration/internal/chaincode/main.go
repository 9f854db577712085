// Command chaincode is a key-value chaincode that runs as a service, for tests
// with a stock peer. Its arguments are the package ID and the address to listen on.
package main

import (
	"log"
	"os"

	"github.com/hyperledger/fabric-chaincode-go/v2/shim"
	"github.com/hyperledger/fabric-protos-go-apiv2/peer"
)

type store struct{}

func (store) Init(shim.ChaincodeStubInterface) *peer.Response { return shim.Success(nil) }

// Invoke has "get KEY" and "append KEY TEXT". A transaction that was lost or
// applied twice shows in the value.
func (store) Invoke(stub shim.ChaincodeStubInterface) *peer.Response {
	function, args := stub.GetFunctionAndParameters()
	isGet, isAppend := function == "get" && len(args) == 1, function == "append" && len(args) == 2
	if !isGet && !isAppend {
		return shim.Error("call get KEY or append KEY TEXT")
	}
	value, err := stub.GetState(args[0])
	if err == nil && isAppend {
		value = append(value, args[1]...)
		err = stub.PutState(args[0], value)
	}
	if err != nil {
		return shim.Error(err.Error())
	}
	return shim.Success(value)
}

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: chaincode PACKAGE-ID ADDRESS")
	}
	server := shim.ChaincodeServer{CCID: os.Args[1], Address: os.Args[2], CC: store{}, TLSProps: shim.TLSProperties{Disabled: true}}
	log.Fatal(server.Start())
}
