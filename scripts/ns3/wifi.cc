// UDP flows through one 802.11n access point in ns-3, as the reference for rtpbed's Wi-Fi model.
// scripts/ns3/run.sh builds and runs it. It prints one line of JSON.

#include <algorithm>
#include <cstdio>
#include <string>
#include <vector>

#include "ns3/applications-module.h"
#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/mobility-module.h"
#include "ns3/network-module.h"
#include "ns3/traffic-control-module.h"
#include "ns3/wifi-module.h"

using namespace ns3;

namespace {

// Association, ARP and block-ack agreements are over by then.
const double SETTLED_S = 2.0;
// Queues fill before anything is counted.
const double WARM_UP_S = 1.0;

Time g_from, g_to;
uint64_t g_bytes = 0;
std::vector<double> g_delaysMs;

void Receive(Ptr<Socket> socket) {
    while (Ptr<Packet> packet = socket->Recv()) {
        Time now = Simulator::Now();
        if (now < g_from || now >= g_to) continue;
        g_bytes += packet->GetSize();
        SeqTsHeader stamp;
        packet->PeekHeader(stamp);
        g_delaysMs.push_back((now - stamp.GetTs()).GetSeconds() * 1e3);
    }
}

void SendOne(Ptr<Socket> socket, uint32_t size) {
    SeqTsHeader stamp;
    Ptr<Packet> packet = Create<Packet>(size - stamp.GetSerializedSize());
    packet->AddHeader(stamp);
    socket->Send(packet);
}

void Send(Ptr<Socket> socket, uint32_t size, Ptr<RandomVariableStream> gapS) {
    SendOne(socket, size);
    Simulator::Schedule(Seconds(gapS->GetValue()), &Send, socket, size, gapS);
}

double Quantile(double share) {
    return g_delaysMs.empty() ? 0 : g_delaysMs[size_t(share * (g_delaysMs.size() - 1))];
}

}  // namespace

int main(int argc, char* argv[]) {
    uint32_t up = 0, down = 1, mcs = 11, size = 1200, seed = 1;
    double mbps = 60, seconds = 4;
    bool aggregation = false, poisson = false;
    CommandLine line;
    line.AddValue("up", "Stations that send", up);
    line.AddValue("down", "Stations that receive", down);
    line.AddValue("mcs", "HT MCS index, 0 to 31", mcs);
    line.AddValue("aggregation", "Use A-MPDU", aggregation);
    line.AddValue("size", "UDP payload in bytes", size);
    line.AddValue("mbps", "Offered payload of all flows together, in Mbit/s", mbps);
    line.AddValue("poisson", "Exponential gaps in place of even ones", poisson);
    line.AddValue("seconds", "How long to measure", seconds);
    line.AddValue("seed", "The run number", seed);
    line.Parse(argc, argv);
    RngSeedManager::SetRun(seed);
    // rtpbed's queues have no lifetime.
    Config::SetDefault("ns3::WifiMacQueue::MaxDelay", TimeValue(Seconds(100)));

    uint32_t count = up + down;
    NodeContainer ap(1), stations(count);
    YansWifiPhyHelper phy;
    phy.SetChannel(YansWifiChannelHelper::Default().Create());
    phy.Set("ChannelSettings", StringValue("{36, 20, BAND_5GHZ, 0}"));
    for (const char* key : {"Antennas", "MaxSupportedTxSpatialStreams", "MaxSupportedRxSpatialStreams"}) {
        phy.Set(key, UintegerValue(mcs / 8 + 1));
    }
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211n);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager",
                                 "DataMode", StringValue("HtMcs" + std::to_string(mcs)),
                                 "ControlMode", StringValue("OfdmRate24Mbps"));
    WifiMacHelper mac;
    SsidValue ssid(Ssid("reference"));
    UintegerValue ampdu(aggregation ? 65535 : 0);
    // A station that misses beacons on a crowded channel would leave the network.
    mac.SetType("ns3::StaWifiMac", "Ssid", ssid, "BE_MaxAmpduSize", ampdu, "MaxMissedBeacons", UintegerValue(100000));
    NetDeviceContainer devices = wifi.Install(phy, mac, stations);
    mac.SetType("ns3::ApWifiMac", "Ssid", ssid, "BE_MaxAmpduSize", ampdu);
    devices.Add(wifi.Install(phy, mac, ap));

    // Within a metre the path loss is constant, so no frame survives a collision.
    Ptr<ListPositionAllocator> places = CreateObject<ListPositionAllocator>();
    places->Add(Vector(0, 0, 0));
    for (uint32_t i = 0; i < count; i++) places->Add(Vector(0.5, 0, 0));
    MobilityHelper mobility;
    mobility.SetPositionAllocator(places);
    mobility.Install(NodeContainer(ap, stations));

    InternetStackHelper().Install(NodeContainer(ap, stations));
    Ipv4InterfaceContainer addresses = Ipv4AddressHelper("192.0.2.0", "255.255.255.0").Assign(devices);
    TrafficControlHelper().Uninstall(devices);
    NeighborCacheHelper().PopulateNeighborCache();

    double gapS = size * 8.0 * count / (mbps * 1e6);
    Ptr<UniformRandomVariable> phase = CreateObject<UniformRandomVariable>();
    for (uint32_t i = 0; i < count; i++) {
        bool isUp = i < up;
        uint16_t port = 5000 + i;
        Ptr<Node> station = stations.Get(i);
        Ptr<Socket> sink = Socket::CreateSocket(isUp ? ap.Get(0) : station, UdpSocketFactory::GetTypeId());
        sink->Bind(InetSocketAddress(Ipv4Address::GetAny(), port));
        sink->SetRecvCallback(MakeCallback(&Receive));
        Ptr<Socket> source = Socket::CreateSocket(isUp ? station : ap.Get(0), UdpSocketFactory::GetTypeId());
        source->Connect(InetSocketAddress(addresses.GetAddress(isUp ? count : i), port));
        Ptr<RandomVariableStream> gap;
        if (poisson) {
            gap = CreateObjectWithAttributes<ExponentialRandomVariable>("Mean", DoubleValue(gapS));
        } else {
            gap = CreateObjectWithAttributes<ConstantRandomVariable>("Constant", DoubleValue(gapS));
        }
        Simulator::Schedule(Seconds(SETTLED_S + phase->GetValue(0, gapS)), &Send, source, size, gap);
    }
    g_from = Seconds(SETTLED_S + WARM_UP_S);
    g_to = g_from + Seconds(seconds);
    Simulator::Stop(g_to);
    Simulator::Run();
    std::sort(g_delaysMs.begin(), g_delaysMs.end());
    std::printf("{\"mbps\": %.3f, \"delay_p50_ms\": %.3f, \"delay_p95_ms\": %.3f}\n",
                g_bytes * 8.0 / seconds / 1e6, Quantile(0.5), Quantile(0.95));
    Simulator::Destroy();
}
