// Bare UDP packets over one point-to-point link in ns-3, as the peer of rtpbed's simulator in scripts/bench.sh.
// scripts/ns3/run.sh builds and runs it. It prints one line of JSON.
//
// It does as little as ns-3 allows: a pair of sockets for each flow, and no application, queue discipline, feedback or trace.

#include <cstdio>

#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/network-module.h"
#include "ns3/point-to-point-module.h"
#include "ns3/traffic-control-module.h"

using namespace ns3;

namespace {

unsigned long g_received = 0;

void Receive(Ptr<Socket> socket) {
    while (socket->Recv()) g_received++;
}

void Send(Ptr<Socket> socket, uint32_t size, Time gap, uint32_t left) {
    socket->Send(Create<Packet>(size));
    if (left > 1) Simulator::Schedule(gap, &Send, socket, size, gap, left - 1);
}

}  // namespace

int main(int argc, char* argv[]) {
    uint32_t flows = 1, packets = 100000, size = 1200;
    double mbps = 40, seconds = 30;
    CommandLine line;
    line.AddValue("flows", "Pairs of sockets, which take turns", flows);
    line.AddValue("packets", "How many they send in all", packets);
    line.AddValue("size", "UDP payload in bytes", size);
    line.AddValue("mbps", "The link's rate in Mbit/s", mbps);
    line.AddValue("seconds", "The time over which they are spread", seconds);
    line.Parse(argc, argv);

    NodeContainer nodes(2);
    PointToPointHelper link;
    link.SetDeviceAttribute("DataRate", DataRateValue(DataRate(uint64_t(mbps * 1e6))));
    link.SetChannelAttribute("Delay", StringValue("20ms"));
    NetDeviceContainer devices = link.Install(nodes);
    InternetStackHelper().Install(nodes);
    Ipv4InterfaceContainer addresses = Ipv4AddressHelper("192.0.2.0", "255.255.255.0").Assign(devices);
    TrafficControlHelper().Uninstall(devices);

    Time gap = Seconds(seconds / packets);
    for (uint32_t i = 0; i < flows && i < packets; i++) {
        uint16_t port = 5000 + i;
        Ptr<Socket> sink = Socket::CreateSocket(nodes.Get(1), UdpSocketFactory::GetTypeId());
        sink->Bind(InetSocketAddress(Ipv4Address::GetAny(), port));
        sink->SetRecvCallback(MakeCallback(&Receive));
        Ptr<Socket> source = Socket::CreateSocket(nodes.Get(0), UdpSocketFactory::GetTypeId());
        source->Connect(InetSocketAddress(addresses.GetAddress(1), port));
        Simulator::Schedule(gap * i, &Send, source, size, gap * flows, (packets - i + flows - 1) / flows);
    }
    Simulator::Run();
    std::printf("{\"received\": %lu}\n", g_received);
    Simulator::Destroy();
}
