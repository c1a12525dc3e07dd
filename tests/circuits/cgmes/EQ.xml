<?xml version="1.0" encoding="UTF-8"?>
<!-- A made-up 20 kV line with one load at its end. -->
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"
         xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">
  <md:FullModel rdf:about="urn:uuid:eq">
    <md:Model.profile>http://entsoe.eu/CIM/EquipmentCore/3/1</md:Model.profile>
  </md:FullModel>
  <cim:BaseVoltage rdf:ID="_mv">
    <cim:BaseVoltage.nominalVoltage>20</cim:BaseVoltage.nominalVoltage>
  </cim:BaseVoltage>
  <cim:Substation rdf:ID="_site">
    <cim:IdentifiedObject.name>site</cim:IdentifiedObject.name>
  </cim:Substation>
  <cim:VoltageLevel rdf:ID="_level">
    <cim:VoltageLevel.BaseVoltage rdf:resource="#_mv"/>
    <cim:VoltageLevel.Substation rdf:resource="#_site"/>
  </cim:VoltageLevel>
  <cim:ExternalNetworkInjection rdf:ID="_grid">
    <cim:RegulatingCondEq.RegulatingControl rdf:resource="#_control"/>
  </cim:ExternalNetworkInjection>
  <cim:RegulatingControl rdf:ID="_control">
    <cim:RegulatingControl.Terminal rdf:resource="#_t1"/>
    <cim:RegulatingControl.mode rdf:resource="http://iec.ch/TC57/2013/CIM-schema-cim16#RegulatingControlModeKind.voltage"/>
  </cim:RegulatingControl>
  <cim:ACLineSegment rdf:ID="_line">
    <cim:ACLineSegment.r>4</cim:ACLineSegment.r>
    <cim:ACLineSegment.x>3</cim:ACLineSegment.x>
    <cim:ACLineSegment.bch>0.0001</cim:ACLineSegment.bch>
    <cim:ACLineSegment.gch>0</cim:ACLineSegment.gch>
    <cim:Conductor.length>10</cim:Conductor.length>
    <cim:ConductingEquipment.BaseVoltage rdf:resource="#_mv"/>
  </cim:ACLineSegment>
  <cim:EnergyConsumer rdf:ID="_load">
    <cim:IdentifiedObject.name>load</cim:IdentifiedObject.name>
  </cim:EnergyConsumer>
  <cim:Terminal rdf:ID="_t1">
    <cim:Terminal.ConductingEquipment rdf:resource="#_grid"/>
    <cim:ACDCTerminal.sequenceNumber>1</cim:ACDCTerminal.sequenceNumber>
  </cim:Terminal>
  <cim:Terminal rdf:ID="_t2">
    <cim:Terminal.ConductingEquipment rdf:resource="#_line"/>
    <cim:ACDCTerminal.sequenceNumber>1</cim:ACDCTerminal.sequenceNumber>
  </cim:Terminal>
  <cim:Terminal rdf:ID="_t3">
    <cim:Terminal.ConductingEquipment rdf:resource="#_line"/>
    <cim:ACDCTerminal.sequenceNumber>2</cim:ACDCTerminal.sequenceNumber>
  </cim:Terminal>
  <cim:Terminal rdf:ID="_t4">
    <cim:Terminal.ConductingEquipment rdf:resource="#_load"/>
    <cim:ACDCTerminal.sequenceNumber>1</cim:ACDCTerminal.sequenceNumber>
  </cim:Terminal>
</rdf:RDF>
